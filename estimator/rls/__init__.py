"""The recursive least squares of Fabbiani et al. (2021), in a fast form and as published."""
