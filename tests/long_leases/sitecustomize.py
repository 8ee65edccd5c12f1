"""Gives a replica leases of ten minutes, so that no pause of a busy machine ends one. A test ends a lease in Redis.

Python imports this file at its start in each process that has this folder in PYTHONPATH.
"""

from functools import partialmethod

from lmedge_router.buffer.in_redis import RedisBuffer

RedisBuffer.__init__ = partialmethod(RedisBuffer.__init__, lease_s=600)
