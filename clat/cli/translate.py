import errno
import math
import os
import sys
from argparse import ArgumentParser, Namespace
from typing import BinaryIO, cast

from clat.cli.options import add_config_flags, config_source
from clat.cli.progress import Progress
from clat.datapath.capture import CaptureReader, CaptureWriter
from clat.errors import ClatError, UsageError
from clat.roles.choose import role_of
from clat.xlat.drops import DropReason
from clat.xlat.headers import Packet
from clat.xlat.translator import Observer, Translator


class _Reporter(Observer):
    def __init__(self, progress: Progress) -> None:
        super().__init__()
        self.number, self._progress = 0, progress

    def dropped(self, reason: DropReason, packet: Packet | None) -> None:
        super().dropped(reason, packet)
        self._progress.clear()
        print(f"packet {self.number}: dropped, {reason}{f' ({packet})' if packet else ''}", file=sys.stderr)


def add_arguments(parser: ArgumentParser) -> None:
    add_config_flags(parser)
    parser.add_argument("input", metavar="IN", help="a pcap or pcapng capture; - is standard input")
    parser.add_argument("output", metavar="OUT", help="the raw-IP pcap to write; - is standard output")


def run(arguments: Namespace) -> int:
    try:
        return _translate(arguments)
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT):
            raise
        raise ClatError(f"cannot write {arguments.output} ({error.strerror}); make room, or name another") from None


def _translate(arguments: Namespace) -> int:
    progress = Progress()
    reporter = _Reporter(progress)
    config = config_source(arguments).read()
    role = role_of(config)
    translator = role.packet_function(role.offline(config), reporter)
    written = 0
    with _open(arguments.input, "rb") as source:
        reader, given = CaptureReader(source, arguments.input), os.fstat(source.fileno())
        if os.path.isfile(arguments.output) and os.path.samestat(given, os.stat(arguments.output)):
            raise UsageError("IN and OUT are the same file; name another for OUT")
        with _open(arguments.output, "wb") as target:
            writer = CaptureWriter(target)
            try:
                for reporter.number, (time, packet) in enumerate(reader.records, 1):
                    for result in translator.translate(packet, time):
                        writer.write(time, result)
                        written += 1
                    if progress.is_due:
                        share = f", {reader.position / given.st_size:.0%}" if given.st_size else ""
                        progress.show(f"{reporter.number:,} packets{share}")
            finally:
                progress.clear()
                if isinstance(translator, Translator):
                    translator.reassembly.expire(math.inf)
    print(f"{reporter.number} read, {written} written", file=sys.stderr)
    return 0


def _open(path: str, mode: str) -> BinaryIO:
    try:
        return cast(BinaryIO, open(int(mode == "wb"), mode, closefd=False) if path == "-" else open(path, mode))
    except OSError as error:
        raise ClatError(f"cannot open {path} ({error.strerror}); check its name and permissions") from None
