import { randomBytes } from "node:crypto";
import { realpathSync, statSync } from "node:fs";
import { type FileHandle, open, rename, rm } from "node:fs/promises";
import { dirname } from "node:path";
import { ModelwatchError, StorageError } from "../errors.js";
import type { Connection } from "./connection.js";
import { identify, type Pool } from "./pool.js";

const STEP_PAGES = 256;
/** SQLite syncs the copy at its last step, on this thread. This bounds what is left to sync then. */
const MOST_UNSYNCED_PAGES = 2048;
/** Where the header says whether a file uses a WAL, and the bytes for one that does not. */
const WAL_FLAGS = { at: 18, off: Uint8Array.of(1, 1) };

/** Copies the moment that a leased session holds to a file beside `given`, and renames that. */
export async function backup(pool: Pool, session: Connection, given: string): Promise<void> {
  let draft: string | undefined;
  try {
    const path = statSync(given, { throwIfNoEntry: false }) ? realpathSync(given) : given;
    checkTarget(pool, path);
    draft = `${path}.${randomBytes(6).toString("hex")}.tmp`;
    const mode = statSync(pool.path, { throwIfNoEntry: false })?.mode ?? 0o600;
    const file = await open(draft, "wx", (mode & 0o666) | 0o600);
    try {
      await copy(session, draft, file);
    } finally {
      await file.close();
    }
    checkTarget(pool, path);
    await rename(draft, path);
    await syncFolder(dirname(path));
  } catch (cause) {
    if (draft) await rm(draft, { force: true }).catch(() => {});
    if (cause instanceof ModelwatchError) throw cause;
    throw new StorageError(
      `Cannot write the backup ${given}: ${(cause as Error).message}. ` +
        "Give the path of a file in a writable folder that has room.",
      { cause },
    );
  }
}

function checkTarget(pool: Pool, path: string): void {
  const refuse = (problem: string): never => {
    throw new StorageError(`Cannot write the backup ${path}: ${problem}`);
  };
  if (identify(path.replace(/-(wal|shm|journal|replica)$/, "")) === pool.identity) {
    refuse("it is the store's own file. Give another path.");
  }
  for (const side of [`${path}-wal`, `${path}-journal`]) {
    // SQLite would apply it to the new file.
    if (!statSync(side, { throwIfNoEntry: false })?.size) continue;
    refuse(`${side} shows that it is in use. Close that store, or give another path.`);
  }
}

async function copy(session: Connection, draft: string, file: FileHandle): Promise<void> {
  let synced = 0;
  let syncing: Promise<void> | undefined;
  let failure: unknown;
  await session.backup(draft, (copied) => {
    if (failure) throw failure;
    syncing ??= file.datasync().then(
      () => {
        [synced, syncing] = [copied, undefined];
      },
      (error) => {
        failure = error;
      },
    );
    return copied - synced > MOST_UNSYNCED_PAGES ? 0 : STEP_PAGES;
  });
  await syncing;
  if (failure) throw failure;
  // Without a WAL the copy can be read where nothing can be written. A writable open turns it on.
  await file.write(WAL_FLAGS.off, 0, WAL_FLAGS.off.length, WAL_FLAGS.at);
  await file.sync();
}

async function syncFolder(path: string): Promise<void> {
  if (process.platform === "win32") return;
  const folder = await open(path);
  await folder.sync().finally(() => folder.close());
}
