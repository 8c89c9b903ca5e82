import { SchemaError, StorageError } from "../errors.js";
import { sameShape } from "../model/description.js";
import type { Shape } from "../model/shape.js";
import { atOneMoment } from "../pool/pool.js";
import type { Session } from "../pool/session.js";
import { apply, dropEverything } from "./apply.js";
import { type FileState, type Recorded, readFile } from "./format.js";
import { isEmpty, type Plan, plan, refusal } from "./plan.js";

/** What the caller agrees to lose. */
export interface Consent {
  readonly reset: boolean | "on-mismatch";
  readonly drop: readonly string[];
}

type Models = ReadonlyMap<string, Recorded>;

/** Without models of its own, a caller needs a file that describes some. */
function read(session: Session, needsStore: boolean): FileState {
  const file = readFile(session);
  if (file.isStore || !needsStore) return file;
  throw new StorageError(
    `${session.path} is not a modelwatch store. Check the path, or open it with models to make one.`,
  );
}

/** For a readonly store: the file's models, where the caller's are among them. */
export function verify(session: Session, shapes: readonly Shape[] = []): Models {
  const { recorded } = atOneMoment(session, () => read(session, true));
  const causes = shapes.flatMap((shape) => {
    const stored = recorded.get(shape.name);
    if (stored && sameShape(stored.shape, shape)) return [];
    const problem = stored ? "differs from the file's" : "is not in the file";
    return `${shape.name} ${problem}, and a readonly store cannot migrate. Open it for writing first.`;
  });
  if (causes.length) throw refusal(session.path, causes);
  return recorded;
}

/** Makes the file fit the models, in one transaction. It is safe to call again after a `BusyError`. */
export function migrate(
  session: Session,
  shapes: readonly Shape[] | undefined,
  { reset, drop }: Consent,
): Models {
  const planFor = (file: FileState): Plan => plan(session, file, shapes ?? [], new Set(drop));
  /** Nothing, where the way is to start empty. */
  const decide = (): Plan | undefined => {
    try {
      return reset === true ? undefined : planFor(read(session, !shapes));
    } catch (error) {
      if (reset && error instanceof SchemaError) return undefined;
      throw error;
    }
  };

  // A first look takes no lock and leaves a refused file as it was, journal mode included.
  const foreseen = atOneMoment(session, decide);
  session.once("PRAGMA journal_mode = WAL");
  if (foreseen && isEmpty(foreseen)) return foreseen.file.recorded;

  session.once("PRAGMA foreign_keys = OFF");
  session.once("PRAGMA legacy_alter_table = ON");
  session.run("BEGIN IMMEDIATE");
  try {
    // Another process may have migrated between the first look and the lock.
    const decided = decide();
    if (!decided || !tryApply(session, decided, reset !== false)) {
      const lastPosition = dropEverything(session);
      apply(session, planFor(readFile(session)), lastPosition);
    }
    const { recorded } = readFile(session);
    session.run("COMMIT");
    return recorded;
  } finally {
    session.rollback();
    session.once("PRAGMA legacy_alter_table = OFF");
  }
}

function tryApply(session: Session, decided: Plan, mayReset: boolean): boolean {
  try {
    if (!isEmpty(decided)) apply(session, decided, 0);
    return true;
  } catch (error) {
    if (mayReset && error instanceof SchemaError) return false;
    throw error;
  }
}
