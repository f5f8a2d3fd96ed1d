"""How responses arise from the latent Gaussian process: a file for each kind of noise.

`base` states what a likelihood must do, and `registry` picks one for a model's options.
"""
