"""Real networks in flax, with pretrained weights that are loaded by name from Hugging Face."""
