"""The one course of every solve: fit, try candidates while the budget lasts, and judge."""
