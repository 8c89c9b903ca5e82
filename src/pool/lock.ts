import { BusyError } from "../errors.js";
import { Connection } from "./connection.js";

/** Beside a store's file, the empty one that its replica locks. */
export const REPLICA_LOCK = "-replica";

/**
 * Locks a file against all other callers, until the result is called or the process ends.
 * It gives nothing where another has the lock.
 */
export function tryLock(path: string): (() => void) | undefined {
  const session = new Connection(path, { readonly: false, busyTimeout: 0 });
  try {
    session.once("PRAGMA journal_mode = MEMORY");
    session.once("BEGIN EXCLUSIVE");
    return () => session.close();
  } catch (error) {
    session.close();
    if (error instanceof BusyError) return undefined;
    throw error;
  }
}
