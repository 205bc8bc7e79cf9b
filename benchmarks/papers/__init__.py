"""The methods of the papers: mads, chance and trust-region."""
