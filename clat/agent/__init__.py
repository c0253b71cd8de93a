"""The agent's loop. It runs a role's services, and reports how they fare. agent.py is the place to start."""
