"""Three studies of training with a stability penalty."""
