"""``make gpu-check``: all that a first hour with a GPU should show. ``runner.py`` runs the parts."""
