"""Ptychographic scans."""
