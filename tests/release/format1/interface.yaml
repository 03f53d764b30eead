columns:
  leaderboard: [trial, method, kind, budget, seeds, val_accuracy, test_accuracy, test_accuracy_std, keep, span_keep,
    size, params, macs, latency_ms, latency_spread_ms, speedup, batch_latency_ms, batch_latency_spread_ms, batch_speedup,
    pruned_accuracy, executed_macs, bytes, train_macs, seconds, test_low, test_high, val_rank, baseline, difference,
    difference_low, difference_high, p_value, verdict, seeds_needed]
  recommendations: [trial, method, kind, budget, seeds, val_accuracy, test_accuracy, test_accuracy_std, keep, span_keep,
    size, params, macs, latency_ms, latency_spread_ms, speedup, batch_latency_ms, batch_latency_spread_ms, batch_speedup,
    pruned_accuracy, executed_macs, bytes, train_macs, seconds, test_low, test_high, val_rank, baseline, difference,
    difference_low, difference_high, p_value, verdict, seeds_needed, sureness]
  trials: [trial, method, kind, budget, seed, phase, status, message, selected, confirms, val_accuracy, test_accuracy,
    pruned_accuracy, params, keep, span_keep, size, macs, executed_macs, bytes, latency_ms, latency_spread_ms, speedup,
    batch_latency_ms, batch_latency_spread_ms, batch_speedup, train_macs, seconds, node, device, mlflow_run_id]
commands:
  cache: [--clear, --storage]
  export: [--out, --trial, --method, --max-keep, --max-size, --min-accuracy]
  init: []
  list: []
  report: [--out]
  reproduce: [--out, --address, --set]
  resume: [--address, --set]
  run: [--out, --address, --set, --dry-run]
  status: []
  sync: [--set]
  ui: [--port]
keys: [budgets, data, data.args, data.classes, data.decimal, data.download, data.drop, data.encoding, data.factory,
  data.image_size, data.mean, data.name, data.normalize, data.path, data.root, data.split_seed, data.std, data.target,
  data.train_fraction, data.val_fraction, diagnostics, finetune, finetune.batch_size, finetune.crop, finetune.epochs,
  finetune.flip, finetune.gamma, finetune.lr, finetune.milestones, finetune.momentum, finetune.nesterov, finetune.optimizer,
  finetune.precision, finetune.schedule, finetune.weight_decay, format, keep_models, method_epochs, methods, methods.edmd.degree,
  methods.edmd.dictionary, methods.edmd.dictionary_size, methods.edmd.epsilon, methods.edmd.max_tt_rank, methods.edmd.rank,
  methods.edmd.snapshots, methods.edmd.span, methods.edmd.truncation, methods.edmd.tt_share, methods.gradient.epoch,
  methods.gradient.finish_training, methods.gradient.keep, methods.gradient.scope, methods.gradient.times_weight,
  methods.hgnp.bound, methods.hgnp.interval, methods.hgnp.keep, methods.hgnp.mu, methods.hgnp.neurons_per_round,
  methods.hgnp.penalty_in, methods.hgnp.switch_keep, methods.hgnp.warmup_epochs, methods.koopman.epoch, methods.koopman.finish_training,
  methods.koopman.keep, methods.koopman.scope, methods.koopman.score, methods.l1.keep, methods.l1.scope, methods.layer_shuffle.epoch,
  methods.layer_shuffle.finish_training, methods.layer_shuffle.keep, methods.layer_shuffle.scope, methods.magnitude.epoch,
  methods.magnitude.finish_training, methods.magnitude.keep, methods.magnitude.rewind, methods.magnitude.scope,
  methods.random.keep, methods.random.kind, methods.scratch.init, methods.scratch.keep, methods.scratch.pretrain_steps,
  methods.slimming.keep, methods.slimming.l1, methods.slimming.scope, methods.spectral.init, methods.spectral.l1,
  methods.spectral.percentile, methods.spectral.protocol, methods.spline.early_bird, methods.spline.keep, methods.spline.merge,
  methods.spline.rho, methods.spline.scope, methods.spline.threshold, methods.taylor.interval, methods.taylor.keep,
  methods.taylor.neurons_per_round, model, model.activation, model.args, model.batch_norm, model.bias, model.blocks,
  model.channels, model.factory, model.head, model.hidden, model.ignore, model.name, model.pretrained, model.round_to,
  model.stages, model.stem, model.weights, name, resources, resources.cpu, resources.device, resources.gpu, search,
  search.autoscaling, search.confirm, search.max_concurrent, search.sampler, search.scheduler, search.timeout, search.trial_timeout,
  seeds, size, storage, tracking, tracking.uri, train, train.batch_size, train.crop, train.epochs, train.flip, train.gamma,
  train.lr, train.milestones, train.momentum, train.nesterov, train.optimizer, train.precision, train.schedule,
  train.weight_decay, trials]
python:
  InputError: []
  MaskMethod: []
  Results: []
  Results.classes: []
  Results.diagnostics: [self, trial_id]
  Results.draw_diagnostics: [self, trial_id]
  Results.export: [self, out, trial, method, max_keep, max_size, min_accuracy]
  Results.finished: []
  Results.leaderboard: []
  Results.load_model: [self, trial_id]
  Results.normalization: []
  Results.notes: []
  Results.recommendations: []
  Results.trials: []
  Results.write_report: [self]
  Settings: []
  Study: []
  UnitMethod: []
  WorkError: []
  compare: [paths, out]
  load: [path]
  prune: [model, method, keep, data, size, finetune, train, method_epochs, ignore, round_to, seed, settings]
  resume: [path, address, overrides, quiet]
  run: [study, out, address, overrides, quiet]
  sync: [path, overrides]
