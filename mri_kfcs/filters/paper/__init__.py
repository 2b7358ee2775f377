"""The paper's filters, exact, for sparse signals of any kind: real or complex, any matrix or operator."""
