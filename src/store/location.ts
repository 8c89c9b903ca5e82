import { accessSync, constants, existsSync, mkdtempSync, rmSync, statSync } from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join, resolve } from "node:path";
import { show } from "../arguments.js";
import { ModelwatchError, StorageError, ValidationError } from "../errors.js";

/** Where a store's file is. */
export interface Location {
  readonly path: string;
  readonly temporary: boolean;
  remove(): void;
}

const SQLITE_HEADER_BYTES = 100;

export function locate(given: unknown, mustExist: boolean, writable: boolean): Location {
  // The driver would trim white space from the end, and so open another file.
  if (typeof given !== "string" || !/^[^\0]*[^\0\s]$/.test(given)) {
    throw new ValidationError(`The path must be a file name or ":memory:", not ${show(given)}.`);
  }
  if (given === ":memory:" && !mustExist) return withFiles(tmpdir(), temporary);
  const path = resolve(given);
  withFiles(path, () => check(path, mustExist, writable));
  const remove = (): void => {
    for (const suffix of ["-wal", "-shm", ""]) rmSync(path + suffix, { force: true });
  };
  return { path, temporary: false, remove: () => withFiles(path, remove) };
}

/** Never opens the file: closing any descriptor of it would drop this process's SQLite locks. */
function check(path: string, mustExist: boolean, writable: boolean): void {
  const refuse = (problem: string): never => {
    throw new StorageError(`Cannot open ${path}: ${problem}`);
  };
  const folder = dirname(path);
  const stats = statSync(path, { throwIfNoEntry: false });
  if (!existsSync(folder)) refuse(`the folder ${folder} does not exist. Create it first.`);
  if (!stats && mustExist) refuse("there is no such file. Check the path.");
  if (stats && !stats.isFile()) refuse("it is not a file. Give the path of a file.");
  // SQLite takes a file of one byte for an empty database, and would overwrite it.
  if (stats?.size && stats.size < SQLITE_HEADER_BYTES) {
    refuse("it is not a SQLite database. Check the path.");
  }
  for (const place of writable ? [folder, path] : []) {
    if (existsSync(place) && !isWritable(place)) {
      refuse(`${place} is read-only. Change its permissions, or open with readonly: true.`);
    }
  }
}

function isWritable(path: string): boolean {
  try {
    accessSync(path, constants.W_OK);
    return true;
  } catch {
    return false;
  }
}

function withFiles<T>(path: string, work: () => T): T {
  try {
    return work();
  } catch (cause) {
    if (cause instanceof ModelwatchError) throw cause;
    throw new StorageError(`Cannot use ${path}: ${(cause as Error).message}. Check the path.`, {
      cause,
    });
  }
}

const temporaryFolders = new Set<string>();

function removeTemporaryFolders(): void {
  for (const folder of temporaryFolders) rmSync(folder, { recursive: true, force: true });
}

/** SQLite's own in-memory databases have no WAL, so readers could not work beside the writer. */
function temporary(): Location {
  const folder = mkdtempSync(join(tmpdir(), "modelwatch-"));
  if (!temporaryFolders.size) process.on("exit", removeTemporaryFolders);
  temporaryFolders.add(folder);
  const remove = (): void => {
    temporaryFolders.delete(folder);
    if (!temporaryFolders.size) process.off("exit", removeTemporaryFolders);
    rmSync(folder, { recursive: true, force: true });
  };
  return { path: join(folder, "store.db"), temporary: true, remove };
}
