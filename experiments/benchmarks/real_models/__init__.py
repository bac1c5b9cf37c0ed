"""Real models trained with no learning rate, beside tuned and rate-free peers."""
