"""Outlier removal: find where the rows are not Gaussian, cut there, and refill what was good."""
