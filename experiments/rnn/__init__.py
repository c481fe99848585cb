"""A small recurrent network that learns an oscillator with two cycles."""
