import {
  BusyError,
  ConflictError,
  ForeignKeyError,
  LimitError,
  ModelwatchError,
  QueryError,
  SchemaError,
  StorageError,
  ValidationError,
} from "../errors.js";

const STORAGE_REMEDIES: Readonly<Record<string, string>> = {
  NOTADB: "It is not a SQLite database; check the path.",
  CORRUPT: "It is damaged; restore a backup, or open it with reset: true to start empty.",
  FULL: "Make room, then try again.",
  READONLY: "Check the permissions of the file and its folder.",
  CANTOPEN: "Check the path, and the permissions of the file and its folder.",
};

/** The driver's code behind one of our errors, such as `SQLITE_CORRUPT`. */
export function driverCode(error: unknown): string | undefined {
  return error instanceof ModelwatchError ? sqliteCode(error.cause) : undefined;
}

/** Whether a write failed for want of room. A quota or a size limit shows as an I/O error. */
export function isFull(error: unknown): boolean {
  return ["SQLITE_FULL", "SQLITE_IOERR_WRITE"].includes(driverCode(error) ?? "");
}

/** Not by class: a driver that is loaded twice, as Jest does, throws the first copy's errors. */
function sqliteCode(error: unknown): string | undefined {
  const code = (error as { code?: unknown } | null | undefined)?.code;
  return typeof code === "string" && code.startsWith("SQLITE_") ? code : undefined;
}

/** The driver loads its native part at the first connection, so that is where a lack of it shows. */
export function translateOpening(cause: unknown, path: string): ModelwatchError {
  if (sqliteCode(cause)) return translate(cause, path);
  const [reason = ""] = String((cause as Error).message).split("\n", 1);
  if (reason.includes("directory does not exist")) {
    return new StorageError(`Cannot use ${path}: its folder is gone. Create it.`, { cause });
  }
  return new StorageError(
    `The native binary of better-sqlite3 is missing, or was built for another Node (${reason}). ` +
      "Package managers may skip the script that builds it. With pnpm, run pnpm approve-builds; " +
      "otherwise run npm rebuild better-sqlite3. A bundler must leave better-sqlite3 external.",
    { cause },
  );
}

/** Every driver error leaves the pool through here. */
export function translate(cause: unknown, path: string): ModelwatchError {
  if (cause instanceof ModelwatchError) return cause;
  const { message } = cause as Error;
  const code = sqliteCode(cause) ?? "SQLITE_ERROR";
  const [, kind = "", detail] = code.split("_");
  const options = { cause };

  if (kind === "CONSTRAINT") return constraintError(detail, message, options);
  if (kind === "MISMATCH") return new ValidationError(`${message}. Check the key's type.`, options);
  if (kind === "BUSY" || kind === "LOCKED" || kind === "PROTOCOL") {
    return new BusyError(`Another connection has locked ${path}. Try again later.`, options);
  }
  if (kind === "TOOBIG") {
    return new LimitError("A row or statement is too large for SQLite. Split it.", options);
  }
  if (kind !== "ERROR" && kind !== "RANGE") {
    const remedy = STORAGE_REMEDIES[kind] ?? "Check the disk and the file.";
    return new StorageError(`Cannot use ${path}: ${message}. ${remedy}`, options);
  }
  if (/too many levels of trigger recursion|triggers nested too deep/.test(message))
    return tooDeep(options);
  if (/^too many SQL variables|^Expression tree is too large/.test(message)) {
    return new LimitError(`A statement is too large (${message}). Use fewer values.`, options);
  }
  // The store's own SQL names only what was there at open. Raw SQL recasts this as a QueryError.
  if (/^no such (table|column)/.test(message)) {
    return new SchemaError(
      `Another connection has migrated or reset this model in ${path}. ` +
        "Close the store and open it with the current models.",
      options,
    );
  }
  return new QueryError(`SQLite refused a statement: ${message}.`, options);
}

export function tooDeep(options?: ErrorOptions): LimitError {
  return new LimitError(
    "A cascade goes over 998 levels deep. Delete the deepest rows first.",
    options,
  );
}

function constraintError(
  kind: string | undefined,
  message: string,
  { cause }: ErrorOptions,
): ModelwatchError {
  const subject = message.replace(/^.*?constraint failed: /, "");
  const [, model, field] = /^([^_.][^.]*)\.([^.,]+?)(?: must | is over |$)/.exec(subject) ?? [];
  const options = { cause, model, field };
  if (kind === "TRIGGER" && subject.includes(" is over the limit of ")) {
    return new LimitError(subject, options);
  }
  switch (kind) {
    case "UNIQUE":
    case "PRIMARYKEY":
    case "ROWID":
      return new ConflictError(
        `Another row has the same ${subject}. Use another value, or update that row.`,
        options,
      );
    case "FOREIGNKEY":
      return new ForeignKeyError(
        "A +must reference would be left without its target. " +
          "Insert targets first, and delete them last.",
        options,
      );
    case "NOTNULL":
      return new ValidationError(`${subject} cannot be null. Give it a value.`, options);
    default:
      return new ValidationError(`A value was refused: ${subject}.`, options);
  }
}
