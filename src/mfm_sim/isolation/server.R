# The child side of r_process.py. A message holds strings and doubles. The first string of a request is its
# command, and the strings of a response are (kind, name, value) records.
# Names resolve in the base package only, so user code cannot affect them by defining or removing globals.
local(envir = new.env(parent = baseenv()), {
  port_and_password <- strsplit(Sys.getenv("MFM_SIM_PARENT"), " ")[[1]]

  connect_to_parent <- function() {
    connection <- socketConnection("127.0.0.1", as.integer(port_and_password[1]), open = "r+b", blocking = TRUE, timeout = 2592000)
    writeBin(charToRaw(port_and_password[2]), connection)
    connection
  }

  receive_request <- function() {
    counts <- readBin(connection, "integer", 3)
    if (length(counts) < 3) quit(save = "no")
    strings <- vapply(readBin(connection, "integer", counts[2]), function(n) rawToChar(readBin(connection, "raw", n)), "")
    Encoding(strings) <- "UTF-8"
    list(forks = counts[1] == 1, strings = strings, numbers = readBin(connection, "double", counts[3]))
  }

  send_response <- function(strings, numbers = numeric()) {
    strings <- lapply(as.character(strings), charToRaw)
    counts <- writeBin(c(length(strings), length(numbers), lengths(strings)), raw())
    writeBin(c(counts, unlist(strings), writeBin(as.double(numbers), raw())), connection)
  }

  # Plug-in sources. `mirror_paths` maps each file that is missing or modified on disk to its recorded copy.
  plugin_directory <- mirror_directory <- ""
  mirror_paths <- sourced_files <- character()

  get_original_path <- function(file) {
    relative_path <- substring(file, nchar(mirror_directory) + 2)
    drive <- sub("/.*", "", relative_path)
    starts <- seq(1, nchar(drive), 2)
    paste0(rawToChar(as.raw(strtoi(substring(drive, starts, starts + 1), 16))), substring(relative_path, nchar(drive) + 2))
  }

  make_absolute_path <- function(file, base) {
    file <- path.expand(file)
    if (!grepl("^(/|[A-Za-z]:)", file)) file <- file.path(base, file)
    if (startsWith(file, paste0(mirror_directory, "/"))) file <- get_original_path(file)
    while (grepl("/\\./|/[^/]+/\\.\\./", file)) file <- sub("/\\./|/[^/]+/\\.\\./", "/", file)
    file
  }

  # Resolve a relative path against the working directory and the plug-in's directory.
  find_source_file <- function(file) {
    candidates <- unique(c(make_absolute_path(file, getwd()), make_absolute_path(file, plugin_directory)))
    candidates <- candidates[candidates %in% names(mirror_paths) | file.exists(candidates)]
    if (length(unique(tools::md5sum(candidates))) > 1) {
      stop(sprintf("source(\"%s\") could mean %s; give the full path", file, paste(candidates, collapse = " or ")))
    }
    candidates[1]
  }

  track_source <- function(file) {
    is_path <- is.character(file) && length(file) == 1
    is_package <- is_path && file.exists(file.path(dirname(dirname(file)), "Meta"))  # R loads packages this way
    path <- if (is_path && !is_package) find_source_file(file) else NA
    if (is.na(path)) return(file)
    sourced_files <<- union(sourced_files, path)
    if (path %in% names(mirror_paths)) mirror_paths[[path]] else path
  }

  for (name in c("source", "sys.source")) {
    patched_source <- get(name, baseenv())
    body(patched_source) <- bquote({ if (!missing(file)) file <- .(track_source)(file); .(body(patched_source)) })
    unlockBinding(name, baseenv())
    assign(name, patched_source, baseenv())
  }

  # The access kind of each opened file, as defined in plugins/file_recorder.py.
  file_accesses <- character()
  access_log_path <- Sys.getenv("MFM_SIM_OPENED")
  original_file <- file
  record_file_access <- function(path, mode) {
    if (!is.character(path) || length(path) != 1 || !nzchar(path)) return()
    path <- make_absolute_path(path, getwd())
    if (any(startsWith(path, paste0(c(R.home(), R.home("share"), .libPaths()), "/")))) return()
    kind <- if (grepl("^[wa]", mode)) "written" else if (file.exists(path)) "named" else "missing"
    if (kind == "named" && path %in% sourced_files) kind <- "imported"
    if (!identical(unname(file_accesses[path]), "written")) file_accesses[path] <<- kind
    if (!nzchar(access_log_path)) return()
    log_connection <- original_file(access_log_path, "a")
    writeLines(enc2utf8(paste(kind, path)), log_connection, useBytes = TRUE)
    close(log_connection)
  }

  for (name in c("file", "gzfile", "bzfile", "xzfile")) {
    patched_opener <- get(name, baseenv())
    body(patched_opener) <- bquote({ .(record_file_access)(description, open); .(body(patched_opener)) })
    unlockBinding(name, baseenv())
    assign(name, patched_opener, baseenv())
  }

  find_calls <- function(code) {
    if (!is.recursive(code) || is.function(code) || is.environment(code)) return(list())
    c(if (is.call(code)) list(code), unlist(lapply(as.list(code), find_calls), recursive = FALSE))
  }

  find_first_arguments <- function(code, functions) {
    calls <- Filter(function(call) is.name(call[[1]]) && as.character(call[[1]]) %in% functions && length(call) > 1, find_calls(code))
    lapply(calls, `[[`, 2)
  }

  # Return each file's code without comments. Also follow the files and packages referenced only inside functions.
  collect_sources <- function() {
    strings <- character()
    while (length(pending <- setdiff(sourced_files, names(strings)))) {
      code <- tryCatch(parse(track_source(pending[1]), keep.source = FALSE), error = function(e) expression())
      strings[pending[1]] <- paste(deparse(code, control = c("keepInteger", "keepNA", "showAttributes", "digits17")), collapse = "\n")
      for (file in Filter(is.character, find_first_arguments(code, c("source", "sys.source")))) track_source(file)
      for (package in find_first_arguments(code, c("library", "require", "requireNamespace", "::", ":::"))) {
        if (!is.call(package)) requireNamespace(as.character(package), quietly = TRUE)
      }
    }
    strings
  }

  # A package installed from no repository can change without a new version, so its code is hashed too.
  get_package_version <- function(name) {
    description <- utils::packageDescription(name)
    if (identical(description$Priority, "base")) return(NA_character_)
    if (!is.null(description$Repository)) return(description$Version)
    code_hash <- tools::md5sum(file.path(find.package(name), "R", paste0(name, ".rdb")))
    sprintf("%s (build %s)", description$Version, substr(code_hash, 1, 8))
  }

  make_records <- function(kind, values) if (length(values)) rbind(kind, names(values), values)

  # Compile ahead of time. R compiles a function on first use, which every fork would repeat.
  compile_functions <- function(env) {
    for (name in ls(env, all.names = TRUE)) {
      is_assignable <- !bindingIsActive(name, env) && !bindingIsLocked(name, env)
      if (is_assignable && typeof(env[[name]]) == "closure" && !isS4(env[[name]])) {
        env[[name]] <- compiler::cmpfun(env[[name]], options = list(suppressAll = TRUE))
      }
    }
  }

  # R values are immutable, so all state is in environments. `snapshots` holds their post-import bindings.
  snapshots <- list()
  initial_settings <- NULL

  get_bindings <- function(env) {
    names <- setdiff(sort(names(env), method = "radix"), "...")
    mget(names[!vapply(names, bindingIsActive, NA, env)], env)
  }

  # Class definitions and generics hold caches of the methods package, which are not user state.
  may_hold_state <- function(value) {
    if (!isS4(value)) return(is.recursive(value) || any(vapply(attributes(value), is.recursive, NA)))
    !is.function(value) && !methods::is(value, "classRepresentation")
  }

  snapshot_environments <- function(value, name) {
    if (is.function(value)) value <- environment(value)
    if (is.list(value)) lapply(Filter(may_hold_state, unclass(value)), snapshot_environments, name)
    # The slots of an S4 object are attributes, and so is the environment of a RefClass object.
    if (typeof(value) != "environment") return(lapply(Filter(may_hold_state, attributes(value)), snapshot_environments, name))
    if (nzchar(name) && nzchar(environmentName(value))) return()
    for (snapshot in snapshots) if (identical(snapshot$target_env, value)) return()
    content <- tryCatch(get_bindings(value), error = function(e) NULL)
    if (is.null(content)) return()
    snapshots[[length(snapshots) + 1]] <<- list(target_env = value, name = name, content = content)
    if (nzchar(name)) snapshot_environments(parent.env(value), name)
    for (key in names(Filter(may_hold_state, content))) snapshot_environments(content[[key]], if (nzchar(name)) name else key)
  }

  get_session_settings <- function() list(options = as.list(.Options), variables = Sys.getenv(), working_directory = getwd(), packages = loadedNamespaces())

  # Options are not restored if the call loaded a package, which may need the options that it set.
  restore_settings <- function() {
    current <- get_session_settings()
    if (identical(current$packages, initial_settings$packages) && !identical(current$options, initial_settings$options)) {
      added <- setdiff(names(current$options), names(initial_settings$options))
      options(c(initial_settings$options, sapply(added, function(name) NULL, simplify = FALSE)))
    }
    if (!identical(current$variables, initial_settings$variables)) {
      Sys.unsetenv(setdiff(names(current$variables), names(initial_settings$variables)))
      do.call(Sys.setenv, as.list(initial_settings$variables))
    }
    setwd(initial_settings$working_directory)
    initial_settings[c("options", "packages")] <<- list(as.list(.Options), current$packages)
  }

  # Undo a call's changes and return the changed names, except functions that the call only sourced.
  restore_state <- function() {
    changed <- character()
    for (snapshot in snapshots) {
      current <- get_bindings(snapshot$target_env)
      if (identical(current, snapshot$content)) next
      for (key in union(names(current), names(snapshot$content))) {
        if (identical(current[key], snapshot$content[key])) next
        if (!is.function(current[[key]]) && !startsWith(key, ".Random")) changed <- c(changed, if (nzchar(snapshot$name)) snapshot$name else key)
        if (key %in% names(snapshot$content)) assign(key, snapshot$content[[key]], snapshot$target_env) else rm(list = key, envir = snapshot$target_env)
      }
    }
    restore_settings()
    make_records("changed", stats::setNames(changed, changed))
  }

  load_file <- function(request) {
    plugin_directory <<- dirname(request$strings[2])
    mirror_directory <<- request$strings[3]
    path_pairs <- matrix(request$strings[-(1:3)], nrow = 2)
    mirror_paths <<- stats::setNames(path_pairs[2, ], path_pairs[1, ])
    set.seed(0)
    source(request$strings[2], keep.source = FALSE)
    code <- collect_sources()
    compile_functions(globalenv())
    packages <- loadedNamespaces()
    versions <- vapply(packages, get_package_version, "")
    versions <- c(R = as.character(getRversion()), stats::setNames(versions, paste("R package", packages))[!is.na(versions)])
    snapshot_environments(globalenv(), "")
    initial_settings <<- get_session_settings()
    list(strings = c(make_records("code", code), make_records("version", versions)))
  }

  inspect_function <- function(request) {
    method <- get0(request$strings[2], globalenv(), mode = "function")
    if (is.null(method)) return(list(strings = make_records("defined", vapply(Filter(is.function, as.list(globalenv())), typeof, ""))))
    defaults <- vapply(formals(method), function(default) paste(deparse(default, control = "digits17"), collapse = " "), "")
    depends_on <- as.character(c(globalenv()[["depends_on"]], attr(method, "depends_on")))
    flags <- vapply(Filter(function(value) isTRUE(value) || isFALSE(value), as.list(attributes(method))), as.character, "")
    # Each of these can read the second argument, most without naming it.
    indirect_readers <- c(names(defaults)[2], "...", "environment", "eval", "get", "match.call", "mget", "sys.call", "UseMethod")
    is_read <- any(indirect_readers %in% c(all.names(body(method)), unlist(lapply(formals(method), all.names))))
    list(strings = c("found", "", "", if (!is_read) c("ignores_n_factors", "", ""), make_records("flag", flags), make_records("parameter", defaults), make_records("depends_on", stats::setNames(depends_on, depends_on))))
  }

  # A scalar TRUE or FALSE is sent to Python as a bool, since alarm_at = FALSE does not mean index 0.
  is_scalar_logical <- function(value) is.null(dim(value)) && (isTRUE(value) || isFALSE(value))

  coerce_to_numeric <- function(value) {
    if (is.data.frame(value) || isS4(value)) value <- tryCatch(as.matrix(value), error = function(e) value)
    if (is.complex(value) && isTRUE(all(Im(value) == 0))) value <- Re(value)
    if (is.logical(value) && !is_scalar_logical(value)) value + 0 else value
  }

  describe_type <- function(value) {
    if (is_scalar_logical(value)) return(as.character(value))
    if (!is.numeric(value)) return(class(value)[1])
    paste(c("array", if (!is.null(dim(value))) dim(value) else if (length(value) != 1) length(value)), collapse = " ")
  }

  call_function <- function(request) {
    is_quiet <- request$strings[5] == "TRUE"
    if (is_quiet) {
      sink(nullfile())
      on.exit(while (sink.number()) sink())
    }
    # Pass arrays as variables, so that a traceback of the call stays short.
    shapes <- eval(str2lang(request$strings[6]), baseenv())
    variables <- make.unique(sub("^$", "X", as.character(names(shapes))))
    frame <- new.env(parent = globalenv())
    offset <- 0
    for (index in seq_along(shapes)) {
      shape <- shapes[[index]]
      values <- request$numbers[offset + seq_len(prod(shape))]
      frame[[variables[index]]] <- if (length(shape) > 1) array(values, shape) else values
      offset <- offset + prod(shape)
    }
    arrays <- stats::setNames(lapply(variables, as.name), names(shapes))
    call <- as.call(c(as.name(request$strings[2]), arrays, eval(str2lang(request$strings[4]), baseenv())))
    set.seed(eval(str2lang(request$strings[3]), baseenv()))
    start <- Sys.time()
    result <- if (is_quiet) suppressMessages(eval(call, frame)) else eval(call, frame)
    seconds <- as.double(Sys.time()) - as.double(start)
    if (is.atomic(result) && is.null(dim(result)) && !is.null(names(result))) result <- as.list(result)
    entries <- if (is.list(result)) lapply(unclass(result), coerce_to_numeric) else list(coerce_to_numeric(result))
    if (is.null(names(entries))) entries <- Filter(Negate(is.null), entries)
    labels <- if (is.null(names(entries))) character(length(entries)) else names(entries)
    is_named <- any(nzchar(labels))
    labels[!nzchar(labels)] <- paste("entry", which(!nzchar(labels)))
    names(entries) <- make.unique(labels)
    for (name in intersect(c("loadings", "loadings_se"), names(Filter(is.list, entries)))) {
      items <- lapply(entries[[name]], coerce_to_numeric)
      entries[[name]] <- NULL
      entries[sprintf("%s[[%d]]", name, seq_along(items))] <- items
    }
    list(
      strings = c(make_records("entry", vapply(entries, describe_type, "")), if (!is_named) c("unnamed", "", "")),
      numbers = c(seconds, unlist(Filter(is.numeric, entries), use.names = FALSE))
    )
  }

  handle_request <- function(request) {
    warning_records <- character()
    calls <- ""
    file_accesses <<- character()
    response <- tryCatch(
      withCallingHandlers(
        switch(request$strings[1], load = load_file, inspect = inspect_function, run = call_function)(request),
        warning = function(condition) {
          if (length(warning_records) < 30) warning_records <<- c(warning_records, "warning", conditionMessage(condition), "")
          tryInvokeRestart("muffleWarning")
        },
        error = function(condition) {
          lines <- vapply(sys.calls(), function(call) substr(deparse(call, nlines = 1), 1, 160), "")
          inner <- seq_along(lines) > match(TRUE, grepl("^eval\\((call, frame|ei, envir)", lines), length(lines)) + 1
          calls <<- paste(utils::head(lines[inner & !grepl("^(\\.handleSimpleError|h)\\(|^\\(function", lines)], 40), collapse = "\n")
        }
      ),
      error = function(condition) list(strings = c("error", class(condition)[1], paste(conditionMessage(condition), collapse = " "), "calls", calls, ""))
    )
    flush(stdout())
    state <- if (request$strings[1] == "run") tryCatch(restore_state(), error = function(e) c("restore_failed", "", ""))
    list(strings = c(warning_records, state, make_records("opened", file_accesses), response$strings), numbers = response$numbers)
  }

  handle_in_fork <- function(request) {
    job <- parallel::mcparallel(handle_request(request), mc.set.seed = FALSE, mc.interactive = NA)
    response <- suppressWarnings(parallel::mccollect(job))[[1]]
    if (is.list(response)) response else list(strings = c("crashed", "", ""))
  }

  connection <- connect_to_parent()
  repeat {
    request <- receive_request()
    if (request$forks) {
      response <- handle_in_fork(request)
    } else {
      close(connection)
      response <- handle_request(request)
      connection <- connect_to_parent()
    }
    send_response(response$strings, response$numbers)
  }
})
