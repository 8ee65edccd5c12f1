"""Runs a file of requests through a server, so that each line ends up in the output exactly once.

    input file -> job.py (checks each line) -> journal.py -> sending.py -> journal.py -> output.py -> output file

The journal holds every request and every result that is not yet written, so a run can end at any moment.
"""
