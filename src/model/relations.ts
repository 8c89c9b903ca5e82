import { DefinitionError } from "../errors.js";
import type { Column } from "./column.js";
import type { Shape } from "./shape.js";
import { fold } from "./sql-text.js";

export interface Reference {
  readonly from: Shape;
  readonly column: Column;
  readonly to: Shape;
  readonly must: boolean;
  readonly cascade: boolean;
}

/** The references among a set of models. */
export class Relations {
  readonly all: Reference[] = [];
  readonly #from = new Map<string, Reference[]>();
  readonly #to = new Map<string, Reference[]>();
  readonly #mayLoop: ReadonlySet<string>;

  constructor(readonly shapes: readonly Shape[]) {
    const byName = new Map(shapes.map((shape) => [fold(shape.name), shape]));
    for (const from of shapes) {
      for (const column of from.columns) {
        if (!column.tags.reference) continue;
        const { target, must, cascade } = column.tags.reference;
        const to = byName.get(fold(target));
        if (!to) {
          const meant = byName.get(fold(target.replace(/\.[^.]*$/, "")));
          const remedy = meant
            ? `A reference is always to the primary key: write fk(${meant.name}).`
            : "Add it to them.";
          throw new DefinitionError(
            `${column.at} refers to ${target}, which is not among the models. ${remedy}`,
            column.subject,
          );
        }
        if (to.pk.type !== column.type) {
          throw new DefinitionError(
            `${column.at} is ${column.type} but refers to ${to.pk.at}, which is ${to.pk.type}. ` +
              "Give both the same type.",
            column.subject,
          );
        }
        this.all.push({ from, column, to, must, cascade });
      }
    }
    // Triggers list references, and their text must not depend on the order of the models.
    this.all.sort((a, b) => (a.column.at < b.column.at ? -1 : 1));
    for (const reference of this.all) {
      this.#from.set(reference.from.name, [...this.from(reference.from), reference]);
      this.#to.set(reference.to.name, [...this.to(reference.to), reference]);
    }
    this.#mayLoop = this.#findLoops();
  }

  from(shape: Shape): Reference[] {
    return this.#from.get(shape.name) ?? [];
  }

  to(shape: Shape): Reference[] {
    return this.#to.get(shape.name) ?? [];
  }

  /** Whether a cascade along this reference can come back to the model that it began in. */
  loops({ from, to, cascade }: Reference): boolean {
    return (
      cascade && this.#mayLoop.has(from.name) && this.cascades(from).some((it) => it.from === to)
    );
  }

  cascadesIntoItself(shape: Shape): boolean {
    return this.from(shape).some((reference) => this.loops(reference));
  }

  /** The references along which a cascade from the model can go on to any depth. */
  deep(shape: Shape): Reference[] {
    if (!this.#mayLoop.has(shape.name)) return [];
    return this.cascades(shape).filter(({ from }) => this.#mayLoop.has(from.name));
  }

  /** Every reference that a cascade from the model follows. */
  cascades(shape: Shape): Reference[] {
    const reached = new Set(this.to(shape).filter(({ cascade }) => cascade));
    for (const { from } of reached) {
      for (const next of this.to(from)) if (next.cascade) reached.add(next);
    }
    return [...reached];
  }

  /** Strikes out each model whose cascades all come to an end, which leaves those that lead to a loop. */
  #findLoops(): Set<string> {
    const onward = new Map(
      this.shapes.map((it) => [it.name, this.to(it).filter(({ cascade }) => cascade).length]),
    );
    const ending = this.shapes.filter(({ name }) => !onward.get(name));
    for (const shape of ending) {
      onward.delete(shape.name);
      for (const { to, cascade } of this.from(shape)) {
        if (!cascade) continue;
        const left = (onward.get(to.name) ?? 0) - 1;
        onward.set(to.name, left);
        if (!left) ending.push(to);
      }
    }
    return new Set(onward.keys());
  }

  /** The models, each after those that it refers to, as far as cycles allow. */
  ordered(): Shape[] {
    const entered = new Set<Shape>();
    const visit = (shape: Shape): Shape[] => {
      if (entered.has(shape)) return [];
      entered.add(shape);
      return [...this.from(shape).flatMap(({ to }) => visit(to)), shape];
    };
    return this.shapes.flatMap(visit);
  }
}
