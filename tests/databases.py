"""Runs queries on a data frame, in DuckDB, SQLite and a PostgreSQL server of its own."""

import contextlib
import glob
import os
import shutil
import sqlite3
import subprocess
import tempfile

import duckdb
import pandas as pd


def in_duckdb(query, d):
    with duckdb.connect(config={"threads": 1}) as connection:
        # DuckDB 1.1 reads durations only in nanoseconds.
        durations = dict.fromkeys(d.select_dtypes("timedelta"), "timedelta64[ns]")
        connection.register("rows", d.astype(durations))
        return connection.execute(query).df()


def in_sqlite(query, d):
    with contextlib.closing(sqlite3.connect(":memory:")) as connection:
        d.to_sql("rows", connection, index=False)
        return pd.read_sql(query, connection)


@contextlib.contextmanager
def postgres():
    """A server that listens on a socket in a temporary folder, and on no port."""
    import psycopg

    programs = os.pathsep.join([*glob.glob("/usr/lib/postgresql/*/bin"), os.environ["PATH"]])
    pg_ctl = shutil.which("pg_ctl", path=programs)
    assert pg_ctl, "Install PostgreSQL, or put its pg_ctl on the PATH."
    user = "nobody" if os.geteuid() == 0 else None  # it refuses to run as root
    with tempfile.TemporaryDirectory() as folder:
        if user:
            shutil.chown(folder, user)

        def control(*words):
            command = [pg_ctl, "-s", "-D", f"{folder}/data", *words]
            subprocess.run(command, user=user, cwd=folder, check=True)

        control("init", "-o", "-U glfit -A trust -E UTF8 --no-sync")
        control("start", "-l", f"{folder}/log", "-o", f"-k {folder} -c listen_addresses=")
        try:
            with psycopg.connect(
                host=folder, user="glfit", dbname="postgres", autocommit=True
            ) as db:
                yield lambda query, d: _in_postgres(db, query, d)
        finally:
            control("stop", "-m", "immediate")


def _in_postgres(db, query, d):
    from psycopg import sql

    kinds = {"f": "float8", "i": "bigint", "b": "boolean", "M": "timestamp", "m": "interval"}
    columns = (
        sql.Identifier(name).as_string(db)
        + " "
        + kinds.get(kind.kind, "text")
        + "tz" * hasattr(kind, "tz")
        for name, kind in d.dtypes.items()
    )
    db.execute(f"DROP TABLE IF EXISTS rows; CREATE TABLE rows ({', '.join(columns)})")
    with db.cursor().copy("COPY rows FROM STDIN") as copy:
        for row in d.astype(object).where(d.notna(), None).itertuples(index=False):
            copy.write_row(row)
    found = db.execute(query)
    return pd.DataFrame(found.fetchall(), columns=[column.name for column in found.description])
