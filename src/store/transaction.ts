import { AsyncLocalStorage } from "node:async_hooks";
import { checkFunction, isThenable } from "../arguments.js";
import { BusyError, ClosedError, ValidationError } from "../errors.js";
import type { Unit } from "../journal/recorder.js";
import { allOrNothing } from "../pool/pool.js";
import type { Session } from "../pool/session.js";
import { atOnce } from "../pool/steps.js";
import type { Context } from "../read/context.js";
import { Writes } from "../write/writes.js";
import type { Committer } from "./committer.js";
import type { OpenTransaction, Transaction } from "./types.js";

/** One level of a transaction: the whole of it, or a nested one. */
class Scope {
  ended = false;
  child: Scope | undefined;
  /** The nested scope whose callback the running code comes from. It costs nothing until one runs. */
  readonly current: AsyncLocalStorage<Scope>;
  /** What made SQLite give up the whole transaction. */
  loss: unknown;

  constructor(
    readonly session: Session,
    readonly parent?: Scope,
  ) {
    this.current = parent?.current ?? new AsyncLocalStorage();
  }

  get root(): Scope {
    return this.parent?.root ?? this;
  }

  use<T>(work: (session: Session) => T): T {
    if (this.ended) {
      throw new ClosedError(
        "The transaction has ended. Use it only inside its callback, or before commit.",
      );
    }
    // Without this check, later writes would each commit by themselves.
    if (!this.session.inTransaction) {
      throw new ClosedError(
        "The transaction was rolled back, by an earlier failure or because the store closed. Run it again.",
        { cause: this.root.loss },
      );
    }
    try {
      return work(this.session);
    } catch (error) {
      if (!this.session.inTransaction) this.root.loss ??= error;
      throw error;
    }
  }

  end(): void {
    this.ended = true;
    this.child?.end();
    if (this.parent?.child === this) this.parent.child = undefined;
    if (!this.parent) this.current.disable();
  }

  /**
   * The scope that a write through this one goes to. Savepoints form a stack, so one from beside
   * a nested transaction that is under way would be undone with it.
   */
  innermost(): Scope {
    let scope: Scope = this;
    while (scope.child) scope = scope.child;
    if (scope !== this.current.getStore()) this.checkSettled();
    return scope;
  }

  checkSettled(): void {
    if (!this.child) return;
    throw new BusyError(
      "A nested transaction is still running. Await each tx.transaction in turn.",
    );
  }
}

export class Tx extends Writes<false> implements Transaction {
  readonly #context: Context;
  readonly #scope: Scope;

  constructor(context: Context, scope: Scope) {
    super(
      context,
      (work) => scope.use(work),
      (plan) =>
        scope.innermost().use((session) => {
          const job = plan();
          if (typeof job === "function") {
            throw new ValidationError(
              "A transaction's rows must be an array or another synchronous iterable. " +
                "Collect them first, or make the call on the store.",
            );
          }
          if ("run" in job) return job.run(session);
          return allOrNothing(session, () => atOnce(job.steps(session)));
        }),
    );
    this.#context = context;
    this.#scope = scope;
  }

  transaction<T>(work: (tx: Transaction) => T): T {
    checkFunction("The argument of transaction", work);
    const parent = this.#scope.innermost();
    let depth = 0;
    for (let scope = parent; scope.parent; scope = scope.parent) depth++;
    const savepoint = `nested${depth}`;
    parent.use((session) => session.run(`SAVEPOINT ${savepoint}`));
    const scope = new Scope(parent.session, parent);
    parent.child = scope;

    const keep = <Result>(result: Result): Result => {
      scope.checkSettled();
      scope.use((session) => session.run(`RELEASE ${savepoint}`));
      scope.end();
      return result;
    };
    const undo = (error: unknown): never => {
      const live = !scope.ended && scope.session.inTransaction;
      scope.end();
      if (live) {
        scope.session.run(`ROLLBACK TO ${savepoint}`);
        scope.session.run(`RELEASE ${savepoint}`);
      }
      throw error;
    };

    try {
      const result = scope.current.run(scope, work, new Tx(this.#context, scope));
      return isThenable(result)
        ? (Promise.resolve(result).then(keep).catch(undo) as T)
        : keep(result);
    } catch (error) {
      return undo(error);
    }
  }
}

export class OpenTx extends Tx implements OpenTransaction {
  readonly #scope: Scope;
  readonly #inner: Tx;
  readonly #committer: Committer;
  readonly #commit: () => void;

  constructor(context: Context, committer: Committer, unit: Unit, labels: readonly string[]) {
    const scope = new Scope(unit.session);
    super(context, scope);
    this.#scope = scope;
    this.#inner = new Tx(context, scope);
    this.#committer = committer;
    this.#commit = () => committer.commit(unit, labels);
  }

  /** Commits where `work` returns. `work` gets a transaction that it cannot commit by itself. */
  static async run<T>(tx: OpenTx, work: (tx: Transaction) => T): Promise<Awaited<T>> {
    try {
      const result = await work(tx.#inner);
      tx.commit();
      return result;
    } finally {
      tx.end();
    }
  }

  commit(): void {
    try {
      this.#scope.checkSettled();
      this.#scope.use(this.#commit);
    } finally {
      this.end();
    }
  }

  end(): void {
    if (this.#scope.ended) return;
    this.#scope.end();
    this.#committer.release();
  }

  [Symbol.dispose](): void {
    this.end();
  }
}
