"""Real problems, each solved with ADAGB2 and raced against tuned peers."""
