import { SchemaError } from "../errors.js";
import { FORMAT, logOf } from "../journal/log.js";
import { fold } from "../model/sql-text.js";
import type { Session } from "../pool/session.js";
import { drop, type FileObject, ownerOf, readObjects, storeNames } from "./format.js";

/**
 * Drops the store, and with `everything` other programs' objects too. Returns the last position
 * that its journal had, or 0.
 */
export function dropStore(session: Session, everything: boolean): number {
  const objects = readObjects(session);
  const format = ifReadable(() => session.value<number>("SELECT format FROM _modelwatch"));
  const last = ifReadable(() => logOf(format ?? FORMAT).head(session)) ?? 0;
  const models = ifReadable(() => session.rows<[string]>("SELECT name FROM _models")) ?? [];
  const tables = new Set([...storeNames, ...models.map(([name]) => fold(name))]);
  const isOurs = (object: FileObject): boolean =>
    tables.has(fold(object.name)) ||
    ownerOf(object) !== undefined ||
    (Number(format) > FORMAT && object.name.startsWith("_"));

  const doomed = [...objects.values()].filter(
    (it) => everything || (format !== undefined && isOurs(it)),
  );
  // A virtual table takes its shadow tables with it, and they cannot go before it.
  const virtual = doomed.filter(({ sql }) => sql.startsWith("CREATE VIRTUAL"));
  for (const object of [...virtual, ...doomed]) drop(session, object);
  return last;
}

/** The file may be anyone's, or a store that has lost a table. */
function ifReadable<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch (error) {
    if (error instanceof SchemaError) return undefined;
    throw error;
  }
}
