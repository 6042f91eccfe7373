"""Uses an empty server as Django's cache. Usage: django_cache.py PORT."""

import sys

from django.conf import settings
from django.core.cache import cache

settings.configure(
    CACHES={
        "default": {
            "BACKEND": "django_redis.cache.RedisCache",
            "LOCATION": f"redis://127.0.0.1:{sys.argv[1]}/1",
        }
    }
)

cache.set_many({f"session:{number}": number for number in range(3000)})
cache.set_many({f"page:{number}": number for number in range(500)})
with cache.lock("cleaning"):
    assert cache.delete_pattern("session:*") == 3000

assert sorted(cache.iter_keys("*")) == sorted(f"page:{n}" for n in range(500))
assert cache.incr("page:7") == 8
assert 0 < cache.ttl("page:7") <= 300
print("done")
