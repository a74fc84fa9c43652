"""The methods of analysis, one to a file, and the covariances, localization and inflation that they share.

Each method's file gives its source, its equations, and a short form in NumPy. `base` has the contract.
"""
