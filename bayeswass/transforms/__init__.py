"""Transforms of the response, and the links that lead back from the latent scale to its own."""
