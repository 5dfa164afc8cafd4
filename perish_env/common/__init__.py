"""What knows nothing of stock: compiling, writing files and showing progress."""
