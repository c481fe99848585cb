"""How often verdicts and error bars are right, on systems whose truth is known."""
