"""Long runs and what is concluded from them."""
