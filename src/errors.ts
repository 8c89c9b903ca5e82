/** What an error is about. */
export interface Subject {
  readonly model?: string;
  readonly field?: string;
  readonly key?: unknown;
}

/** The base of every error that modelwatch throws. */
export class ModelwatchError extends Error {
  override name = "ModelwatchError";
  /** The name of the model that it is about, if any. */
  declare readonly model?: string;
  /** The name of the field that it is about, if any. */
  declare readonly field?: string;
  /** The key of the row that it is about, if any: a primary key, or an object with the natural key. */
  declare readonly key?: unknown;

  constructor(message?: string, options: ErrorOptions & Subject = {}) {
    super(message, options);
    about(this, options);
  }
}

/** Adds to one of our errors what it does not say yet, and returns it. */
export function about<E>(error: E, subject: Subject): E {
  if (!(error instanceof ModelwatchError)) return error;
  for (const name of ["model", "field", "key"] as const) {
    if (subject[name] !== undefined && error[name] === undefined)
      Object.assign(error, { [name]: subject[name] });
  }
  return error;
}

/** A model, field or tag is not well formed, or a model is not part of the store. */
export class DefinitionError extends ModelwatchError {
  override name = "DefinitionError";
}

/** A row, key, argument or option has a missing, unknown or wrong value. */
export class ValidationError extends ModelwatchError {
  override name = "ValidationError";
}

/** A predicate or label selector is not well formed, or does not fit its model. */
export class PredicateError extends ModelwatchError {
  override name = "PredicateError";
}

/** A row that the call needs is not there. */
export class NotFoundError extends ModelwatchError {
  override name = "NotFoundError";
}

/** `one()` found more than one row. */
export class TooManyRowsError extends ModelwatchError {
  override name = "TooManyRowsError";
}

/** A key or unique group is taken, or an update's guard does not hold. */
export class ConflictError extends ModelwatchError {
  override name = "ConflictError";
}

/** A write would leave a `+must` reference without its target. */
export class ForeignKeyError extends ModelwatchError {
  override name = "ForeignKeyError";
}

/** Raw SQL is not valid, is not allowed, or gives columns that cannot be decoded. */
export class QueryError extends ModelwatchError {
  override name = "QueryError";
}

/** The models and the file differ in a way that cannot be migrated, or another process migrated. */
export class SchemaError extends ModelwatchError {
  override name = "SchemaError";
}

/** The journal cannot continue from a watch's position. Start again from a snapshot. */
export class CompactedError extends ModelwatchError {
  override name = "CompactedError";
}

/** The wait for a session or a lock went past `timeout`. */
export class BusyError extends ModelwatchError {
  override name = "BusyError";
}

/** The store, transaction, read view or watch has ended. */
export class ClosedError extends ModelwatchError {
  override name = "ClosedError";
}

/** A stated limit was passed. */
export class LimitError extends ModelwatchError {
  override name = "LimitError";
}

/** The file cannot be opened, read or written. */
export class StorageError extends ModelwatchError {
  override name = "StorageError";
}

/** The store is a replica that does not lead, or has lost the lead. */
export class NotLeaderError extends ModelwatchError {
  override name = "NotLeaderError";
}
