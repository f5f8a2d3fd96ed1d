"""Model selection: how `emulate` and ``transform="auto"`` choose a model's options."""
