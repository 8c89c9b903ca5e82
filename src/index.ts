/// <reference lib="esnext.disposable" preserve="true" />
export { control } from "./controller/control.js";
export { relate } from "./controller/relate.js";
export type { Controller, ControlOptions, Relation, Work } from "./controller/types.js";
export {
  BusyError,
  ClosedError,
  CompactedError,
  ConflictError,
  DefinitionError,
  ForeignKeyError,
  LimitError,
  ModelwatchError,
  NotFoundError,
  NotLeaderError,
  PredicateError,
  QueryError,
  SchemaError,
  StorageError,
  TooManyRowsError,
  ValidationError,
} from "./errors.js";
export type {
  ChangeEvent,
  CreatedEvent,
  DeletedEvent,
  Handler,
  ParityEvent,
  UpdatedEvent,
  Watch,
  WatchOptions,
} from "./journal/types.js";
export { ddl } from "./model/ddl.js";
export { bool, bytes, date, int, int64, json, labels, real, text } from "./model/field.js";
export { keyOf } from "./model/key-of.js";
export { MaxDetail } from "./model/limits.js";
export { model } from "./model/model.js";
export type { Detail } from "./model/tag-types.js";
export type { FieldDefinition, Fields, Input, Key, Model, Patch, Row } from "./model/types.js";
export {
  And,
  Eq,
  Field,
  Gt,
  Gte,
  Has,
  In,
  Like,
  Lt,
  Lte,
  Match,
  Neq,
  Not,
  Or,
  StartsWith,
} from "./predicate/predicates.js";
export { Selector } from "./predicate/selector.js";
export type {
  Condition,
  FieldReference,
  LabelSelector,
  Offers,
  Predicate,
} from "./predicate/types.js";
export { sql } from "./read/raw/statement.js";
export type { Query } from "./read/raw/types.js";
export type { ListOptions, Page, View } from "./read/types.js";
export { open } from "./store/open.js";
export type { OpenOptions, OpenTransaction, Store, Transaction } from "./store/types.js";
export type { Reconciled } from "./write/types.js";
