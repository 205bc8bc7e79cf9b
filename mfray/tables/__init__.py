"""Reading text, numbers and tables as programs and people write them."""
