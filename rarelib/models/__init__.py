"""Estimators for particular models. The modules are private."""
