"""The MRD streaming protocol: a server that reconstructs as readouts arrive, and a client."""
