#!/usr/bin/env python3
"""EFC's name for `efc-cli update` and `efc-cli rollback`, so that scripts written for it keep working."""

import os
import sys

USAGE = """usage: efc_runtime_ops.py update DIR -o NAME=VALUE [-o ...]
       efc_runtime_ops.py rollback DIR"""

arguments = sys.argv[1:]
if arguments[:1] in (["-h"], ["--help"]):
    print(USAGE)
    sys.exit(0)
if arguments[:1] not in (["update"], ["rollback"]):
    print(USAGE, file=sys.stderr)
    sys.exit(2)

cli = os.path.join(os.path.dirname(os.path.realpath(__file__)), "bin", "efc-cli")
os.execv("/bin/sh", ["sh", cli] + arguments)
