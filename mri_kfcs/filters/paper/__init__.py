"""The paper's filters, exact, for real or complex sparse signals and any matrix or operator."""
