import { BusyError, StorageError } from "../errors.js";
import { Connection } from "./connection.js";

/** Beside a store's file, the empty one that its replica locks. */
export const REPLICA_LOCK = "-replica";

/**
 * Locks a file against all other callers, until the result is called or the process ends.
 * It gives nothing where another has the lock.
 */
export function tryLock(path: string): (() => void) | undefined {
  let session: Connection | undefined;
  try {
    session = new Connection(path, { readonly: false, busyTimeout: 0 });
    session.once("PRAGMA journal_mode = MEMORY");
    session.once("BEGIN EXCLUSIVE");
    // SQLite opens a file that it may not write as read-only, and then takes no lock until a write.
    session.once("PRAGMA user_version = 1");
    return () => session?.close();
  } catch (cause) {
    session?.close();
    if (cause instanceof BusyError) return undefined;
    throw new StorageError(
      `Cannot lock ${path}: it must be an empty file that this user may write. ` +
        "It holds no data, so delete it if no other replica is using the store.",
      { cause },
    );
  }
}
