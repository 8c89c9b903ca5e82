// What happens to a store's file from outside: the sqlite3 shell, crashes, and containers.
import { spawnSync } from "node:child_process";
import { copyFileSync, existsSync, rmSync, statSync } from "node:fs";
import { file } from "./harness.js";

/** CI has the shell, so there its absence fails the tests. */
export const lacksShell = spawnSync("sqlite3", ["--version"]).status !== 0 && !process.env.CI;

export const shell = (path, ...commands) =>
  spawnSync("sqlite3", ["-bail", path, ...commands], { encoding: "utf8" });

export const MB = 1024 * 1024;

export const size = (path) => statSync(path, { throwIfNoEntry: false })?.size ?? 0;

export const integrity = (db) => db.query("PRAGMA integrity_check").pluck().one();

/** The file and its WAL as a crash would leave them. A copy made by this process would drop its locks. */
export function crashCopy(path) {
  const copy = file();
  for (const side of ["", "-wal"]) {
    const { status, stderr } = spawnSync("cp", [path + side, copy + side], { encoding: "utf8" });
    if (status !== 0) throw new Error(stderr);
  }
  return copy;
}

/** Puts a copy in the place of a closed store. */
export function restore(copy, path) {
  for (const side of ["-wal", "-shm"]) rmSync(path + side, { force: true });
  for (const side of ["", "-wal"]) {
    if (existsSync(copy + side)) copyFileSync(copy + side, path + side);
  }
}
