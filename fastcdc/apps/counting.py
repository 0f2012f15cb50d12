"""Word counts: a job for each file, a batch for each stretch of it, and a share of the words for each rank."""

import os
import unicodedata
import zlib
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from fastcdc._errors import FastcdcError, UsageError
from fastcdc._types import PathLike
from fastcdc.apps.tables import choose_format, format_counts
from fastcdc.apps.text import TextFile, check_encoding
from fastcdc.apps.watching import unchanged
from fastcdc.engine.context import Context, open_context
from fastcdc.mapreduce.camr import Aggregation, NoteFile, Workload
from fastcdc.mapreduce.replicas import fingerprint
from fastcdc.mapreduce.serialization import Blob, join_records, split_records
from fastcdc.mapreduce.user_functions import JobResult
from fastcdc.net.agreement import check_same
from fastcdc.reports.saving import check_report_path, deliver_report, is_replaced
from fastcdc.storage.output_paths import check_writable, write_file
from fastcdc.transports.interface import TransportOptions

_COUNT = np.dtype("<i8")


def count_words(
    files: PathLike | Iterable[PathLike],
    output: PathLike | None = None,
    *,
    words: Iterable[str] | None = None,
    words_file: PathLike | None = None,
    ignore_case: bool = False,
    strip_punctuation: bool = False,
    encoding: str | None = None,
    format: str | None = None,
    coded: bool = False,
    k: int | None = None,
    transport: str = "mpi",
    schedule: str = "parallel",
    rate: float | str | None = None,
    interface: str | None = None,
    overwrite: bool = False,
    threads: int | None = None,
    report: PathLike | None = None,
    comm: object = None,
    quiet: bool = True,
) -> JobResult[dict[str, dict[str, int]]]:
    """Count the words of each text file. Every rank calls this with the same arguments.

    Words are separated by white space. On rank 0 the result's `values[file][word]` are the counts, most
    frequent first; with `words` or `words_file`, just those words in that order. One string of `words` is split at
    commas and blanks. `output` gets the counts as CSV, or as JSON if its name ends in .json.
    """
    with open_context(comm, threads, quiet) as context:
        net = context.net
        options = TransportOptions(transport=transport, schedule=schedule, rate=rate, interface=interface)
        format, encoding = choose_format(format, output), check_encoding(encoding)
        spelling = _Spelling(ignore_case, strip_punctuation)
        named: Iterable[PathLike] = [files] if isinstance(files, str | bytes | os.PathLike) else files
        paths = list(dict.fromkeys(os.fsdecode(file) for file in named))
        with context.meter.phase("read"):
            texts = [TextFile.inspect(path, encoding) for path in paths]
            listed = _word_list(words, words_file, encoding, spelling)
        sizes = fingerprint(repr(text).encode() for text in texts)
        check_same(net, files=sizes, words=fingerprint([repr(listed).encode()]), spelling=spelling)
        inputs = [*paths, *filter(None, [words_file])]
        _check_output(context, output, inputs, overwrite)
        check_report_path(context, report, inputs, output)
        if encoding and net.rank == 0:
            _warn_of_utf8(context, inputs, encoding)

        work = _Counts(texts, spelling, listed, net.size)
        run = Aggregation(context, work, options, coded, k)
        context.console.say(f"Counting words in {len(paths):,} file{'s' * (len(paths) != 1)} {run}.")
        with unchanged(work.check_unchanged):
            shares = run.run()
        with context.meter.phase("write"):
            counts = work.assemble(net.gather({job: work.pack(share) for job, share in shares.items()}))
            if output is not None and net.rank == 0:
                _check_output(context, output, [], overwrite)
                write_file(output, format_counts(counts, format))
        summary = run.report("wordcount")
        deliver_report(context, summary, report)
    return JobResult(counts, summary)


def _check_output(context: Context, output: PathLike | None, inputs: Iterable[PathLike], overwrite: bool) -> None:
    if output is None or context.net.rank != 0:
        return
    check_writable(output, inputs)
    if is_replaced(output) and not overwrite:
        raise FastcdcError(f"the output {output} already exists; choose another name, or add --overwrite to replace it")


def _warn_of_utf8(context: Context, paths: Iterable[PathLike], encoding: str) -> None:
    """One old file among many makes a user name its encoding, which would garble the others."""
    if misread := [os.fspath(path) for path in paths if TextFile.inspect(path, encoding).is_misread_utf8()]:
        others = f" and {len(misread) - 1:,} more" * (len(misread) > 1)
        context.console.warn(
            f"reading {misread[0]}{others} as {encoding}, though the text looks like UTF-8; "
            "if it is, count it in a run without --encoding"
        )


@dataclass(frozen=True)
class _Spelling:
    """Which words count as the same."""

    ignore_case: bool
    strip_punctuation: bool

    def __call__(self, word: str) -> str:
        # An accent is saved as part of its letter by some programs and after it by others.
        word = unicodedata.normalize("NFC", word)
        if self.strip_punctuation and not word.isalnum():
            word = word.strip("".join(sign for sign in set(word) if unicodedata.category(sign)[0] == "P"))
        return unicodedata.normalize("NFC", word.casefold()) if self.ignore_case else word


def _word_list(
    words: Iterable[str] | None, words_file: PathLike | None, encoding: str | None, spelling: _Spelling
) -> list[str] | None:
    if words is None and words_file is None:
        return None
    given = [] if words is None else words.replace(",", " ").split() if isinstance(words, str) else list(words)
    if isinstance(words, set | frozenset):
        # A set has another order on each rank.
        given.sort()
    if words_file is not None:
        text = TextFile.inspect(words_file, encoding)
        with unchanged(text.source.check_unchanged):
            given += [word for some in text.words() for word in some]
    for word in given:
        if not isinstance(word, str) or word.split() != [word] or not spelling(word):
            raise UsageError(f"{word!r} can never be counted: it isn't one word; take it off the list")
    if not given:
        raise UsageError("the list of words is empty; name some, or drop the list to count all words")
    return list(dict.fromkeys(map(spelling, given)))


class _Counts(Workload[dict[str, int]]):
    remedy = "Give every host the same files, and don't change them during the job"

    def __init__(self, texts: list[TextFile], spelling: _Spelling, listed: list[str] | None, ranks: int) -> None:
        self.jobs = len(texts)
        self._texts, self._spelling, self._listed, self._ranks = texts, spelling, listed, ranks
        self._places = {word: place for place, word in enumerate(listed or ())}

    def check_unchanged(self) -> None:
        for text in self._texts:
            text.source.check_unchanged()

    def name(self, job: int, batch: int, batches: int, file: int | None) -> str:
        return f"part {batch + 1} of {batches} of {self._texts[job].path}"

    def _count(self, job: int, batch: int, batches: int) -> dict[str, int]:
        written: Counter[str] = Counter()
        for words in self._texts[job].words(batch, batches):
            written.update(words)
        counts: dict[str, int] = {}
        for form, count in written.items():
            if word := self._spelling(form):
                counts[word] = counts.get(word, 0) + count
        return counts

    def map(
        self, job: int, batch: int, batches: int, teams: Sequence[range], note: NoteFile
    ) -> dict[int, dict[str, int]]:
        counts = self._count(job, batch, batches)
        shares: dict[int, dict[str, int]] = {rank: {} for team in teams for rank in team}
        if self._listed is not None:
            shares = {
                rank: {word: counts.get(word, 0) for word in self._listed[rank :: self._ranks]} for rank in shares
            }
        else:
            for word, count in counts.items():
                # Not hash(), which differs from process to process.
                if (rank := zlib.crc32(word.encode(errors="surrogatepass")) % self._ranks) in shares:
                    shares[rank][word] = count
        return {rank: share for rank, share in shares.items() if share}

    def combine(self, job: int, first: dict[str, int], second: dict[str, int]) -> dict[str, int]:
        for word, count in second.items():
            first[word] = first.get(word, 0) + count
        return first

    def pack(self, value: dict[str, int]) -> bytes:
        counts = np.fromiter(value.values(), _COUNT, len(value))
        if self._listed:
            # The first word's place in the list implies the others, so all values have one size: the paper's B.
            return join_records([(self._places[next(iter(value))], counts.tobytes())])
        narrow = counts.astype(np.min_scalar_type(counts.max()).newbyteorder("<"))
        spelled = " ".join(value).encode(errors="surrogatepass")
        return join_records([(narrow.itemsize, narrow.tobytes()), (0, spelled)])

    def unpack(self, packed: Blob) -> dict[str, int]:
        if self._listed:
            ((first, counts),) = split_records(packed)
            return dict(zip(self._listed[first :: self._ranks], np.frombuffer(counts, _COUNT).tolist(), strict=True))
        (width, counts), (_, spelled) = split_records(packed)
        words = str(spelled, "utf-8", "surrogatepass").split(" ")
        return dict(zip(words, np.frombuffer(counts, f"<u{width}").tolist(), strict=True))

    def assemble(self, everyone: list[dict[int, bytes]]) -> dict[str, dict[str, int]]:
        """The counts of each file, from every rank's packed shares."""
        results = {}
        for job, text in enumerate(self._texts if everyone else ()):
            counts = {word: n for shares in everyone if job in shares for word, n in self.unpack(shares[job]).items()}
            order = self._listed or sorted(sorted(counts), key=counts.__getitem__, reverse=True)
            results[text.path] = {word: counts[word] for word in order}
        return results
