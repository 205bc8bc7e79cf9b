"""Ask and tell: runs whose evaluations someone else makes."""
