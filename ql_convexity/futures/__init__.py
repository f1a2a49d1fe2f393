"""Futures contracts, their codes and price files."""
