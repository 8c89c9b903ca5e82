import { ForeignKeyError } from "../errors.js";
import type { Session } from "../pool/session.js";
import type { Table } from "../schema/table.js";

/** Runs the write of one row. It may run it twice. */
export type Attempt = <T>(write: () => T) => T;

/**
 * Lets the rows of a bulk write refer to each other in any order. From the first that comes before
 * its target, references are checked at the end of `work` and not row by row.
 */
export function inAnyOrder<T>(session: Session, table: Table, work: (attempt: Attempt) => T): T {
  const { shape, relations } = table;
  const refersToItself = relations
    .from(shape)
    .some(({ to, must }) => must && to.name === shape.name);
  let deferred: ForeignKeyError | undefined;
  const attempt: Attempt = (write) => {
    try {
      return write();
    } catch (error) {
      if (!(error instanceof ForeignKeyError && refersToItself)) throw error;
      deferred = error;
      session.once("PRAGMA defer_foreign_keys = ON");
      return write();
    }
  };

  table.checkCurrent(session);
  try {
    const result = work(attempt);
    const broken = deferred && session.row('SELECT "table", parent FROM pragma_foreign_key_check');
    if (!broken) return result;
    throw new ForeignKeyError(
      `A row of ${broken[0]} would refer to a missing ${broken[1]}. Include that, or remove the reference.`,
      { cause: deferred?.cause },
    );
  } finally {
    if (deferred) session.once("PRAGMA defer_foreign_keys = OFF");
  }
}
