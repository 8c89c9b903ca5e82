import { DefinitionError, NotFoundError } from "../errors.js";
import { EventMaker } from "../journal/events.js";
import { type Column, columnList, isWritten } from "../model/column.js";
import { sameShape } from "../model/description.js";
import { lazyBuilder } from "../model/lazy.js";
import { MaxDetail } from "../model/limits.js";
import { shapeOf } from "../model/model.js";
import {
  type AnyRow,
  type Builder,
  image,
  type Projection,
  partOf,
  project,
} from "../model/projection.js";
import type { Reference, Relations } from "../model/relations.js";
import type { Index, Shape } from "../model/shape.js";
import { quote, type Stored } from "../model/sql-text.js";
import type { Model } from "../model/types.js";
import { describeLookup, type Lookup, subjectOf } from "../model/values.js";
import type { Session } from "../pool/session.js";
import { ROW } from "../predicate/compile.js";
import { type FileState, viewName } from "./format.js";

/** The columns up to one detail level, in both forms in which they can be read. */
export interface Level {
  readonly columns: readonly Column[];
  readonly projection: Projection;
  /** Makes rows from `width` values of the JSON that `imageSql` selects. */
  readonly fromImage: Builder;
  readonly width: number;
  readonly imageSql: string;
  /** How long, lately, a listed row has been as JSON. */
  rowCharacters: number;
}

/** A model bound to a file, with the SQL and decoders that every operation on it uses. */
export class Table {
  /** What reads select from. It is gone once the model is migrated, which fails them at no cost. */
  readonly source: string;
  readonly whole: Level;
  /** As `whole.projection.build`, but a large document is parsed only once it is read. */
  readonly lazyRow: (stored: readonly Stored[]) => AnyRow;
  /** The columns that an insert names. */
  readonly written: readonly Column[];
  /** The primary key's index and the others, each with all the columns that it is ordered by. */
  readonly indexes: readonly Index[];
  readonly indexed: ReadonlySet<Column>;
  readonly cascadesIntoItself: boolean;
  readonly deepReferences: readonly Reference[];
  readonly #levels: Level[] = [];
  readonly #widerLevels = new Map<string, Level>();
  readonly #makers = new Map<string, EventMaker>();
  readonly #inserts: string[] = [];
  readonly #byPrimaryKey: string;
  readonly #byNaturalKey: string;
  readonly #check: string;
  #lastUpdate: { readonly changed: readonly Column[]; readonly sql: string } | undefined;

  constructor(
    readonly shape: Shape,
    readonly epoch: number,
    readonly relations: Relations,
    format: number,
  ) {
    this.source = sourceOf(shape, epoch);
    this.whole = this.level(MaxDetail);
    this.lazyRow = lazyBuilder(shape.columns, this.whole.projection.build);
    this.written = shape.columns.filter(isWritten);
    this.indexes = indexesOf(shape, format);
    this.indexed = new Set(this.indexes.flatMap(({ columns }) => columns));
    this.cascadesIntoItself = relations.cascadesIntoItself(shape);
    this.deepReferences = relations.deep(shape);

    const select = `SELECT ${this.whole.projection.sql} FROM ${this.source} WHERE`;
    this.#byPrimaryKey = `${select} ${equalTo([shape.pk])}`;
    this.#byNaturalKey = `${select} ${equalTo(shape.naturalKey)}`;
    this.#check = `SELECT 1 FROM ${this.source} WHERE ${ROW}._rowid_ = 0 LIMIT 0`;
  }

  level(detail: number): Level {
    this.#levels[detail] ??= toLevel(this.shape.columns.filter((it) => it.detail <= detail));
    return this.#levels[detail];
  }

  /** A level with some more columns. */
  levelWith(level: Level, more: readonly Column[]): Level {
    const columns = [...level.columns, ...more];
    const key = columns.map(({ index }) => index).join();
    const wider = this.#widerLevels.get(key) ?? toLevel(columns);
    this.#widerLevels.set(key, wider);
    return wider;
  }

  /** The maker of events whose rows have these fields. */
  events(columns: readonly Column[]): EventMaker {
    const key = columns.map(({ index }) => index).join();
    const maker = this.#makers.get(key) ?? new EventMaker(this.shape, this.source, columns);
    this.#makers.set(key, maker);
    return maker;
  }

  /** One whole row as it is stored, for `whole.projection`. */
  fetch(session: Session, lookup: Lookup): Stored[] | undefined {
    return session.row(this.fetchSql(lookup), lookup.params);
  }

  fetchSql({ columns }: Lookup): string {
    return columns === this.shape.naturalKey ? this.#byNaturalKey : this.#byPrimaryKey;
  }

  insertSql(rows: number): string {
    this.#inserts[rows] ??=
      `INSERT INTO ${this.shape.sql} (${columnList(this.written)}) ` +
      `VALUES ${Array(rows).fill(`(${this.written.map(() => "?")})`)}`;
    return this.#inserts[rows];
  }

  /** Naming only the columns that changed spares the indexes on the others. */
  updateSql(changed: readonly Column[]): string {
    const last = this.#lastUpdate;
    if (
      last?.changed.length === changed.length &&
      last.changed.every((it, at) => it === changed[at])
    )
      return last.sql;
    const sets = changed.map(({ sql }) => `${sql} = ?`).join(", ");
    const sql = `UPDATE ${this.shape.sql} SET ${sets} WHERE ${equalTo([this.shape.pk])}`;
    this.#lastUpdate = { changed, sql };
    return sql;
  }

  /** For writes that read nothing first: throws where the model has been migrated. */
  checkCurrent(session: Session): void {
    session.value(this.#check);
  }
}

function indexesOf({ pk, columns, indexes }: Shape, format: number): Index[] {
  const keys = [pk, ...columns.filter(({ source }) => source === "rowid")];
  const endsWithKey = ({ unique, columns }: Index): boolean =>
    !unique && !columns.includes(pk) && (format > 1 || pk.type !== "text");
  return [
    ...keys.map((key) => ({ unique: true, columns: [key] })),
    ...indexes.map((it) => (endsWithKey(it) ? { ...it, columns: [...it.columns, pk] } : it)),
  ];
}

/** A view gives a column named true or false another name, so there it is joined, to no effect. */
function sourceOf({ name, sql, columns }: Shape, epoch: number): string {
  const view = quote(viewName(name, epoch));
  if (!columns.some((it) => /^(true|false)$/i.test(it.name))) return `${view} AS ${ROW}`;
  return `${sql} AS ${ROW} LEFT JOIN (SELECT 1 AS _current FROM ${view} LIMIT 0)`;
}

export function notFound(table: Table, lookup: Lookup, remedy: string): NotFoundError {
  return new NotFoundError(
    `There is no ${describeLookup(table.shape, lookup)}. ${remedy}`,
    subjectOf(table.shape, lookup),
  );
}

export function equalTo(columns: readonly Column[]): string {
  return columns.map(({ sql }) => `${sql} = ?`).join(" AND ");
}

function toLevel(columns: readonly Column[]): Level {
  const asText = image(columns);
  return {
    columns,
    projection: project(columns),
    fromImage: asText.builder(columns),
    width: asText.width,
    rowCharacters: 0,
    imageSql: asText.sql((column) => partOf("", column)),
  };
}

/** The tables of an open store. */
export class Tables {
  readonly #bound = new WeakMap<object, Table>();

  constructor(
    private readonly file: Pick<FileState, "format" | "recorded">,
    private readonly relations: Relations,
    /** The caller's own models, which know what the file does not: earlier names, and rules. */
    private readonly named: Readonly<Record<string, Model>>,
  ) {}

  /** Any model will do that means the same as the file's, not only the one given to `open`. */
  of(model: unknown): Table {
    return this.#bound.get(model as object) ?? this.#bind(shapeOf(model));
  }

  /** Every model in the file, in the order of their names. */
  all(): Table[] {
    return [...this.file.recorded.values()].map(({ shape }) =>
      this.of(this.named[shape.name] ?? shape.model),
    );
  }

  #bind(shape: Shape): Table {
    const recorded = this.file.recorded.get(shape.name);
    if (!recorded || !sameShape(recorded.shape, shape)) {
      const problem = recorded
        ? "differs from the store's model of that name"
        : "is not in the store";
      throw new DefinitionError(`The model ${shape.name} ${problem}. Pass it to open().`, {
        model: shape.name,
      });
    }
    const table = new Table(shape, recorded.epoch, this.relations, this.file.format);
    this.#bound.set(shape.model, table);
    return table;
  }
}
