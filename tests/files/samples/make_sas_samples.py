"""Writes areas.sas7bdat and its catalogue through the C library of ReadStat (Debian: libreadstat1)."""

import ctypes
from contextlib import contextmanager
from ctypes import c_char_p, c_double, c_long, c_size_t, c_ssize_t, c_void_p
from pathlib import Path

STRING, DOUBLE = 0, 5
ROWS = [("007", 3, 1 / 3), ("", 1, "A"), ("é", None, -2.5)]
library = ctypes.CDLL("libreadstat.so.1")


def call(name, *arguments):
    function = getattr(library, f"readstat_{name}")
    function.restype = c_void_p
    return c_void_p(function(*arguments))


@contextmanager
def writing(name):
    with Path(__file__).with_name(name).open("wb") as file:
        signature = ctypes.CFUNCTYPE(c_ssize_t, c_void_p, c_size_t, c_void_p)
        write = signature(lambda data, size, _: file.write(ctypes.string_at(data, size)))
        writer = call("writer_init")
        call("set_data_writer", writer, write)
        yield writer
        call("end_writing", writer)


with writing("areas.sas7bdat") as writer:
    columns = [
        call("add_variable", writer, name, kind, c_size_t(8))
        for name, kind in [(b"code", STRING), (b"school", DOUBLE), (b"y", DOUBLE)]
    ]
    call("variable_set_format", columns[1], b"SCHOOL")
    call("begin_writing_sas7bdat", writer, None, c_long(len(ROWS)))
    for row in ROWS:
        call("begin_row", writer)
        call("insert_string_value", writer, columns[0], c_char_p(row[0].encode()))
        for column, value in zip(columns[1:], row[1:], strict=True):
            if value is None:
                call("insert_missing_value", writer, column)
            elif isinstance(value, str):
                call("insert_tagged_missing_value", writer, column, ord(value))
            else:
                call("insert_double_value", writer, column, c_double(value))
        call("end_row", writer)

with writing("formats.sas7bcat") as writer:
    labels = call("add_label_set", writer, DOUBLE, b"SCHOOL")
    for code, label in [(3, b"high"), (1, b"low"), (2, b"mid")]:
        call("label_double_value", labels, c_double(code), label)
    call("begin_writing_sas7bcat", writer, None)
