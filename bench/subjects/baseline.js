// Hand-written better-sqlite3: prepared statements, raw rows decoded by hand, no change reports.
import { common, connect, createTables } from "./sqlite.js";

export function create(path, labelled) {
  const sqlite = createTables(connect(path), labelled);
  const insertHost = sqlite.prepare("INSERT INTO Host VALUES (?, ?)");
  const insert = sqlite.prepare(
    `INSERT INTO VM VALUES (?, ?, ?, ?, ?, ?, ?, 1${labelled ? ", ?" : ""})`,
  );
  const get = sqlite.prepare("SELECT * FROM VM WHERE id = ?").raw();
  const list = sqlite.prepare("SELECT * FROM VM WHERE host = ? ORDER BY id").raw();
  const update = sqlite.prepare("UPDATE VM SET cpu = ?, revision = revision + 1 WHERE id = ?");
  const deleteHost = sqlite.prepare("DELETE FROM Host WHERE id = ?");

  const decode = (raw) => {
    const row = {
      id: raw[0],
      name: raw[1],
      host: raw[2],
      cpu: raw[3],
      memory: raw[4],
      running: raw[5] === 1,
      disks: JSON.parse(raw[6]),
      revision: raw[7],
    };
    if (labelled) row.labels = JSON.parse(raw[8]);
    return row;
  };
  return {
    ...common(sqlite),
    load: sqlite.transaction((hosts, vms) => {
      for (const { id, name } of hosts) insertHost.run(id, name);
      for (const { id, name, host, cpu, memory, running, disks, labels } of vms) {
        const values = [id, name, host, cpu, memory, running ? 1 : 0, JSON.stringify(disks)];
        if (labelled) values.push(JSON.stringify(labels));
        insert.run(values);
      }
    }),
    get: (id) => decode(get.get(id)),
    list: (host) => list.all(host).map(decode),
    update: (id, cpu) => update.run(cpu, id),
    updateTogether(ids, cpu) {
      for (const id of ids) update.run(cpu, id);
    },
    deleteHost: (id) => deleteHost.run(id),
  };
}
