// Where temporary files go. A container may have no writable folder but the store's own.
import { accessSync, constants, statSync } from "node:fs";
import { tmpdir } from "node:os";
import { Session } from "./session.js";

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
  const session = new Session(":memory:", { readonly: false, busyTimeout: 0 });
  session.once(`PRAGMA temp_store_directory = '${(folder ?? "").replaceAll("'", "''")}'`);
  session.close();
  chosen = folder;
}
