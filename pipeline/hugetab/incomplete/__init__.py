"""Missing, coarse and latent values: EM, prediction, imputation and posterior simulation."""
