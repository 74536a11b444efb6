"""Stellar models and extinction laws, and the model stars that are made from them."""
