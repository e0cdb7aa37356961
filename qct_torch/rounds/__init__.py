"""The loop that every QUBO method runs, and the job that it works on."""
