// Where temporary files go. A container may have no writable folder but the store's own.
import { randomBytes } from "node:crypto";
import { accessSync, close, constants, openSync, rmSync, statSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { Connection } from "./connection.js";

/** The folders of the open stores, once for each. */
const lent: string[] = [];
let chosen: string | undefined;

function permits(path: string, mode: number): boolean {
  try {
    accessSync(path, mode);
    return true;
  } catch {
    return false;
  }
}

export const isReadable = (path: string): boolean => permits(path, constants.R_OK);
export const isWritable = (path: string): boolean => permits(path, constants.W_OK);

function isUsable(folder: string | undefined): boolean {
  return folder !== undefined && isWritable(folder) && statSync(folder).isDirectory();
}

/** SQLite's own list, in its order. */
function usual(): (string | undefined)[] {
  return [process.env.SQLITE_TMPDIR, process.env.TMPDIR, "/var/tmp", "/usr/tmp", "/tmp"];
}

function fallback(): string | undefined {
  return [...lent, "/dev/shm", "."].find(isUsable);
}

export function temporaryFolder(): string | undefined {
  return [tmpdir(), ...usual()].find(isUsable) ?? fallback();
}

/**
 * A private database in a file that has no name. The system frees such a file at its last close,
 * which takes time in its size. So the last close is of a second descriptor, on another thread.
 */
export class Temporary extends Connection {
  readonly #release: () => void;

  constructor(statements: readonly string[]) {
    const [path = "", descriptor] = createFile() ?? [];
    const release = releasing(descriptor);
    try {
      super(path, { readonly: false, busyTimeout: 0 });
    } catch (error) {
      release();
      throw error;
    } finally {
      if (path) rmSync(path, { force: true });
    }
    this.#release = release;
    abandoned.register(this, release);
    try {
      for (const sql of [...TEMPORARY_SETUP, ...statements]) this.once(sql);
    } catch (error) {
      this.close();
      throw error;
    }
  }

  override close(): void {
    super.close();
    this.#release();
  }
}

/** For a store that is dropped without a close. */
const abandoned = new FinalizationRegistry<() => void>((release) => release());

/** Closes the descriptor at its first call alone, since its number may be another file's later. */
function releasing(descriptor: number | undefined): () => void {
  let open = descriptor;
  return () => {
    if (open !== undefined) close(open, () => {});
    open = undefined;
  };
}

const TEMPORARY_SETUP = [
  "PRAGMA page_size = 32768",
  "PRAGMA cache_size = -4096",
  "PRAGMA journal_mode = MEMORY",
  "PRAGMA synchronous = OFF",
  "PRAGMA locking_mode = EXCLUSIVE",
];

/** Where this gives nothing, SQLite makes the file. Windows cannot take the name of one that is open. */
function createFile(): [path: string, descriptor: number] | undefined {
  const folder = process.platform === "win32" ? undefined : (usual().find(isUsable) ?? fallback());
  try {
    const path = folder && join(folder, `modelwatch-${randomBytes(8).toString("hex")}`);
    return path ? [path, openSync(path, "wx", 0o600)] : undefined;
  } catch {
    return undefined;
  }
}

/** Offers SQLite a store's folder, until the result is called. It is used only where no usual one works. */
export function lendFolder(folder: string): () => void {
  lent.push(folder);
  choose();
  return () => {
    lent.splice(lent.indexOf(folder), 1);
    choose();
  };
}

/** The pragma holds for the whole process, so it is left alone unless it is needed. */
function choose(): void {
  const folder = process.platform === "win32" || usual().some(isUsable) ? undefined : fallback();
  if (folder === chosen) return;
  const session = new Connection(":memory:", { readonly: false, busyTimeout: 0 });
  session.once(`PRAGMA temp_store_directory = '${(folder ?? "").replaceAll("'", "''")}'`);
  session.close();
  chosen = folder;
}
