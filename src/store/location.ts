import {
  closeSync,
  existsSync,
  lstatSync,
  mkdtempSync,
  openSync,
  readlinkSync,
  readSync,
  realpathSync,
  rmSync,
  statSync,
} from "node:fs";
import { dirname, join, resolve } from "node:path";
import { show } from "../arguments.js";
import { ModelwatchError, StorageError, ValidationError } from "../errors.js";
import { REPLICA_LOCK } from "../pool/lock.js";
import { isReadable, isWritable, temporaryFolder } from "../pool/temporary.js";
import { driverCode } from "../pool/translate.js";

const SQLITE_HEADER_BYTES = 100;
const SIDES = ["-wal", "-shm"];

/** Where a store's file is. */
export class Location {
  constructor(
    readonly path: string,
    /** Where any symbolic links lead. SQLite keeps the side files there. */
    private readonly real: string,
    readonly temporary = false,
  ) {}

  /** Removes the data, and leaves a link to it. */
  empty(): void {
    withFiles(this.path, () => {
      for (const suffix of [...SIDES, ""]) rmSync(this.real + suffix, { force: true });
    });
  }

  remove(): void {
    if (this.temporary) {
      removeTemporary(dirname(this.path));
      return;
    }
    this.empty();
    withFiles(this.path, () => {
      for (const path of [this.real + REPLICA_LOCK, this.path]) rmSync(path, { force: true });
    });
  }

  /** A loss of power can leave a first page of zeros, which SQLite takes for another kind of file. */
  isDamaged(error: unknown): boolean {
    const code = driverCode(error);
    if (code !== "SQLITE_NOTADB") return code?.startsWith("SQLITE_CORRUPT") === true;
    return withFiles(this.path, () => {
      const start = Buffer.alloc(512, 1);
      const file = openSync(this.real, "r");
      readSync(file, start);
      closeSync(file);
      return statSync(this.real).size % start.length === 0 && !start.some(Boolean);
    });
  }

  /** SQLite does not say which of its three files it could not use. */
  explain(error: unknown): unknown {
    if (!/^SQLITE_(READONLY|CANTOPEN)/.test(driverCode(error) ?? "")) return error;
    const { real, path } = this;
    const options = { cause: (error as Error).cause };
    const sides = SIDES.map((suffix) => real + suffix);
    const unreadable = [real, ...sides].find((it) => existsSync(it) && !isReadable(it));
    if (unreadable) {
      const problem = `this user may not read ${unreadable}. Change its permissions.`;
      return new StorageError(`Cannot open ${path}: ${problem}`, options);
    }
    if (sides.every(existsSync) || isWritable(dirname(real))) return error;
    return new StorageError(
      `Cannot open ${path}: even to read, SQLite needs ${sides.join(" and ")}, and cannot make them ` +
        `in the read-only ${dirname(real)}. Copy the store to a writable folder, open it while ` +
        "its owner has it open, or read a copy from db.backup, which needs neither.",
      options,
    );
  }
}

export function checkPath(given: unknown, or = ""): string {
  // The driver would trim white space from the end, and so open another file.
  if (typeof given === "string" && /^[^\0]*[^\0\s]$/.test(given) && given !== ":memory:")
    return resolve(given);
  throw new ValidationError(`The path must be a file name${or}, not ${show(given)}.`);
}

export function locate(given: unknown, mustExist: boolean, writable: boolean): Location {
  if (given === ":memory:" && !mustExist) return temporary();
  const path = given === ":memory:" ? resolve(given) : checkPath(given, ' or ":memory:"');
  return withFiles(path, () => {
    const real = follow(path);
    check(path, real, mustExist, writable);
    return new Location(path, real);
  });
}

/** A link may lead to a file that is yet to be made. */
function follow(path: string): string {
  if (statSync(path, { throwIfNoEntry: false })) return realpathSync(path);
  if (!lstatSync(path, { throwIfNoEntry: false })) return path;
  return follow(resolve(realpathSync(dirname(path)), readlinkSync(path)));
}

/** Never opens the file: closing any descriptor of it would drop this process's SQLite locks. */
function check(path: string, real: string, mustExist: boolean, writable: boolean): void {
  const refuse = (problem: string): never => {
    throw new StorageError(`Cannot open ${path}: ${problem}`);
  };
  const folder = dirname(real);
  const stats = statSync(real, { throwIfNoEntry: false });
  if (!existsSync(folder)) refuse(`the folder ${folder} does not exist. Create it first.`);
  if (!stats && mustExist) refuse("there is no such file. Check the path.");
  if (stats && !stats.isFile()) refuse("it is not a file. Give the path of a file.");
  // SQLite takes a file of one byte for an empty database, and would overwrite it.
  if (stats?.size && stats.size < SQLITE_HEADER_BYTES) {
    refuse("it is not a SQLite database. Check the path.");
  }
  if (!writable) return;
  const isLocked = (place: string): boolean => existsSync(place) && !isWritable(place);
  if (isLocked(folder)) refuse(`${folder} is read-only. Make it writable, or use another folder.`);
  if (isLocked(real))
    refuse(`${real} is read-only. Make it writable, or open with readonly: true.`);
  const sides = SIDES.map((suffix) => real + suffix).filter(isLocked);
  if (!sides.length) return;
  const hasCommits = statSync(`${real}-wal`, { throwIfNoEntry: false })?.size;
  refuse(
    `this user may not write ${sides.join(" and ")}, which another user's program has left. ` +
      (hasCommits
        ? "The WAL holds commits, so do not delete it: make this user the owner, with chown."
        : "They hold no data: delete them once no program has the store open."),
  );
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
  const parent = temporaryFolder();
  if (parent === undefined) {
    throw new StorageError(
      '":memory:" needs a writable folder, and found none. Set TMPDIR to one.',
    );
  }
  const folder = withFiles(parent, () => mkdtempSync(resolve(parent, "modelwatch-")));
  if (!temporaryFolders.size) process.on("exit", removeTemporaryFolders);
  temporaryFolders.add(folder);
  const path = join(folder, "store.db");
  return new Location(path, path, true);
}

function removeTemporary(folder: string): void {
  temporaryFolders.delete(folder);
  if (!temporaryFolders.size) process.off("exit", removeTemporaryFolders);
  rmSync(folder, { recursive: true, force: true });
}
