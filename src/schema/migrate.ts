import { SchemaError, StorageError } from "../errors.js";
import { sameShape } from "../model/description.js";
import type { Shape } from "../model/shape.js";
import { allOrNothing, atOneMoment } from "../pool/pool.js";
import type { Session } from "../pool/session.js";
import { apply } from "./apply.js";
import { type FileState, readFile } from "./format.js";
import { isEmpty, type Plan, plan } from "./plan.js";
import { culpritsOf, refusal } from "./refusal.js";
import { dropStore } from "./reset.js";

/** What the caller agrees to lose. */
export interface Consent {
  readonly reset: boolean | "on-mismatch" | readonly string[];
  readonly drop: readonly string[];
}

export interface Migrated {
  readonly file: FileState;
  /** The file's schema version, where the journal has leapt on the way. */
  readonly leaptAt?: number;
  /** Whether rows were given up, which leaves the file larger than it need be. */
  readonly emptied?: boolean;
}

/** Without models of its own, a caller needs a file that describes some. */
function read(session: Session, needsStore: boolean): FileState {
  const file = readFile(session);
  if (file.format || !needsStore) return file;
  throw new StorageError(
    `${session.path} is not a modelwatch store. Check the path, or open it with models to make one.`,
  );
}

/** For a readonly store: the file as it is, where the caller's models are among its own. */
export function verify(session: Session, shapes: readonly Shape[] = []): Migrated {
  const file = atOneMoment(session, () => read(session, true));
  const causes = shapes.flatMap((shape) => {
    const stored = file.recorded.get(shape.name);
    if (stored && sameShape(stored.shape, shape)) return [];
    const problem = stored ? "differs from the file's" : "is not in the file";
    const text = `${shape.name} ${problem}, and a readonly store cannot migrate. Open it for writing first.`;
    return { text };
  });
  if (causes.length) throw refusal(session.path, causes);
  return { file };
}

/** Makes the file fit the models, in one transaction. It is safe to call again after a `BusyError`. */
export function migrate(
  session: Session,
  shapes: readonly Shape[] | undefined,
  { reset, drop }: Consent,
): Migrated {
  const emptied = new Set<string>();
  const planFor = (file: FileState): Plan =>
    plan(session, file, shapes ?? [], new Set(drop), emptied);
  /** Empties the listed models until `use` takes a plan. Gives nothing where all must start empty. */
  const decide = <T>(use: (plan: Plan) => T): T | undefined => {
    emptied.clear();
    while (reset !== true) {
      try {
        return use(planFor(read(session, !shapes)));
      } catch (error) {
        if (!(error instanceof SchemaError) || !reset) throw error;
        if (reset === "on-mismatch") {
          if (session.row("SELECT 1 FROM sqlite_schema WHERE name = '_modelwatch'")) break;
          throw error;
        }
        const next = culpritsOf(error).find((name) => reset.includes(name) && !emptied.has(name));
        if (next === undefined) throw error;
        emptied.add(next);
      }
    }
    return undefined;
  };

  // A first look takes no lock and leaves a refused file as it was, journal mode included.
  const foreseen = atOneMoment(session, () => decide((it) => it));
  useWal(session);
  if (foreseen && isEmpty(foreseen)) return { file: foreseen.file };

  session.once("PRAGMA foreign_keys = OFF");
  session.once("PRAGMA legacy_alter_table = ON");
  session.run("BEGIN IMMEDIATE");
  try {
    // Another process may have migrated between the first look and the lock.
    let leapt = decide((it) => !isEmpty(it) && allOrNothing(session, () => apply(session, it, 0)));
    const restarted = leapt === undefined;
    if (restarted) {
      const lastPosition = dropStore(session, reset === true);
      leapt = apply(session, planFor(readFile(session)), lastPosition);
    }
    const file = readFile(session);
    const leaptAt = leapt ? session.value<number>("PRAGMA schema_version") : undefined;
    session.run("COMMIT");
    return { file, leaptAt, emptied: restarted || emptied.size > 0 };
  } finally {
    session.rollback();
    session.once("PRAGMA legacy_alter_table = OFF");
  }
}

/** SQLite does not fail where it cannot change the mode. It answers with the one that stays. */
function useWal(session: Session): void {
  const mode = session.value<string>("PRAGMA journal_mode = WAL");
  if (mode === "wal") return;
  throw new StorageError(
    `Cannot use ${session.path}: SQLite cannot keep a WAL there, and stays in ${mode} mode. ` +
      "Put the store on a local file system.",
  );
}
