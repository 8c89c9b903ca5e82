// Hand-written better-sqlite3: prepared statements, raw rows decoded by hand, no change reports.
import { common, connect, createTables } from "./sqlite.js";

export function create(path, large) {
  const sqlite = createTables(connect(path), large);
  const insertHost = sqlite.prepare("INSERT INTO Host VALUES (?, ?)");
  const insert = sqlite.prepare(
    `INSERT INTO VM VALUES (?, ?, ?, ?, ?, ?, ?, 1${large ? ", ?" : ""})`,
  );
  const get = sqlite.prepare("SELECT * FROM VM WHERE id = ?").raw();
  const list = sqlite.prepare("SELECT * FROM VM WHERE host = ? ORDER BY id").raw();
  const update = sqlite.prepare("UPDATE VM SET cpu = ?, revision = revision + 1 WHERE id = ?");
  const setPod =
    large && sqlite.prepare("UPDATE VM SET pod = ?, revision = revision + 1 WHERE id = ?");
  const replace = ({ id, pod }) => setPod.run(JSON.stringify(pod), id);
  const deleteHost = sqlite.prepare("DELETE FROM Host WHERE id = ?");

  const decodeSmall = (raw) => ({
    id: raw[0],
    name: raw[1],
    host: raw[2],
    cpu: raw[3],
    memory: raw[4],
    running: raw[5] === 1,
    disks: JSON.parse(raw[6]),
    revision: raw[7],
  });
  const decodeLarge = (raw) => ({
    id: raw[0],
    name: raw[1],
    host: raw[2],
    cpu: raw[3],
    memory: raw[4],
    running: raw[5] === 1,
    pod: JSON.parse(raw[6]),
    revision: raw[7],
    labels: JSON.parse(raw[8]),
  });
  const decode = large ? decodeLarge : decodeSmall;
  return {
    ...common(sqlite),
    load: sqlite.transaction((hosts, vms) => {
      for (const { id, name } of hosts) insertHost.run(id, name);
      for (const { id, name, host, cpu, memory, running, disks, pod, labels } of vms) {
        const values = [id, name, host, cpu, memory, running ? 1 : 0, JSON.stringify(pod ?? disks)];
        if (large) values.push(JSON.stringify(labels));
        insert.run(values);
      }
    }),
    get: (id) => decode(get.get(id)),
    list: (host) => list.all(host).map(decode),
    replace,
    replaceMany: sqlite.transaction((rows) => {
      for (const row of rows) replace(row);
    }),
    update: (id, cpu) => update.run(cpu, id),
    updateTogether(ids, cpu) {
      for (const id of ids) update.run(cpu, id);
    },
    deleteHost: (id) => deleteHost.run(id),
  };
}
