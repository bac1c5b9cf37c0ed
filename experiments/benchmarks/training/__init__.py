"""Training without a learning rate, beside Adam at the best rate of a grid."""
