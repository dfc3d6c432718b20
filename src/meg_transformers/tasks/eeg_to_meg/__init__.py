"""Synthesise MEG from EEG."""
