"""Prints one hour of the made-up traffic as nginx logs it: `python examples/access_log.py 9`, or 10."""

import sys
import zlib
from datetime import datetime

from traffic import two_hours

if sys.argv[1:] not in (["9"], ["10"]):
    sys.exit(__doc__)

for request in two_hours(4000):
    moment = datetime.fromisoformat(str(request["time"]))
    if moment.hour == int(sys.argv[1]):
        address = "10.{}.{}.{}".format(*zlib.crc32(str(request["client"]).encode()).to_bytes(4))
        print(
            f'{address} - - [{moment:%d/%b/%Y:%H:%M:%S %z}] "GET / HTTP/1.1" 200 {request["bytes"]} "-" "-"'
        )
